//! Reading and writing the records.

pub mod damage;
pub mod db;

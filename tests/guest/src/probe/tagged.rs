//! Files in which each page says which write it came from, and shows any damage.

use std::{
    fs,
    io::{self, Write},
};

use crate::{
    files::Files,
    words::{number, Outcome, Shown},
};

const PAGE: usize = 4096;

pub fn run(files: &mut Files, words: &[&str]) -> Outcome {
    Ok(Some(match *words {
        // Writes `count` pages in one call, with the tags `first`, `first + step` and so on.
        ["tag", name, count, first, step] => {
            let (first, step): (u32, u32) = (number(first)?, number(step)?);
            let mut pages = vec![[0; PAGE]; number(count)?];
            for (page, index) in pages.iter_mut().zip(0..) {
                // Pages with the same tag differ by their place, so that a mix-up shows.
                fill(page, first + step * index, if step == 0 { index } else { 0 });
            }
            files.get(name)?.write_all(pages.as_flattened())?.shown()
        }
        // Gives a word for each page: its tag, `hole`, or `damaged`.
        ["tags", path] => tags(path)?.join(" "),
        _ => return Ok(None),
    }))
}

fn fill(page: &mut [u8; PAGE], tag: u32, place: u32) {
    let header = u64::from(tag) | u64::from(place) << 32;
    for (word, index) in page.as_chunks_mut().0.iter_mut().zip(0u64..) {
        *word = (header ^ index.wrapping_mul(0x9e37_79b9_7f4a_7c15)).to_le_bytes();
    }
}

fn tags(path: &str) -> io::Result<Vec<String>> {
    let mut wanted = [0; PAGE];
    let describe = |(page, index): (&[u8], u32)| {
        let &[a, b, c, d, ..] = page else { return "damaged".into() };
        let tag = u32::from_le_bytes([a, b, c, d]);
        let fits = |place| {
            fill(&mut wanted, tag, place);
            page == wanted
        };
        if [index, 0].into_iter().any(fits) {
            tag.to_string()
        } else if page == [0; PAGE] {
            "hole".into()
        } else {
            "damaged".into()
        }
    };
    Ok(fs::read(path)?.chunks(PAGE).zip(0..).map(describe).collect())
}

//! Credentials and servers of a test's own.

use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::test::{Place, Test};

/// An address of the cluster's host at which nobody listens.
pub fn unused_address() -> SocketAddr {
    TcpListener::bind("server:0").and_then(|listener| listener.local_addr()).expect("a port")
}

impl Test {
    /// Runs `kinfs enroll ARGUMENTS`, and returns where the guest has the credential.
    #[track_caller]
    pub fn enroll(&self, guest: u8, arguments: &str) -> String {
        let (file, path) = (self.scratch().join("credential"), format!("/tmp/{}.key", self.name));
        self.host(&format!(
            "kinfs enroll {arguments} >{0}; on {guest} 'umask 077; cat >{path}' <{0}",
            file.display()
        ));
        path
    }

    /// Makes another file system, and returns its directory on the host.
    #[track_caller]
    pub fn init(&self, options: &str) -> String {
        let directory = self.scratch().join("server").display().to_string();
        self.host(&format!("kinfs init {directory} {options}"));
        directory
    }

    /// Serves `directory` until the test ends, and returns `HOST:PORT`.
    #[track_caller]
    pub fn serve(&self, directory: &str) -> String {
        let address = unused_address();
        let server =
            self.start(Place::Host, &format!("exec kinfs serve {directory} --listen {address}"));
        self.defer(move |_| drop(server));
        self.until("the server listens", || TcpStream::connect(address).is_ok());
        format!("server:{}", address.port())
    }
}

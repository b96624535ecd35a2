//! Credentials and servers of a test's own.

use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::{
    probe::Probe,
    test::{Place, Test},
};

/// The options of `kinfs init` for the cluster's Ceph, but for the namespace.
const IN_CEPH: &str = "--ceph-conf $KINFS_CEPH_CONF --keyring $KINFS_CEPH_KEYRING \
    --ceph-user kinfs --meta-pool kinfs-meta --data-pool kinfs-data";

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

    /// Makes another file system in the same kind of store, and returns its directory on the host.
    #[track_caller]
    pub fn init(&self, options: &str) -> String {
        let directory = self.scratch().join("server").display().to_string();
        let store = self.on_rados.then(|| format!("{IN_CEPH} --namespace {}", self.name));
        self.host(&format!("kinfs init {directory} {} {options}", store.unwrap_or_default()));
        directory
    }

    /// Serves `directory` until the test ends, and returns `HOST:PORT`.
    #[track_caller]
    pub fn serve(&self, directory: &str, options: &str) -> String {
        let address = unused_address();
        let serve = format!("exec kinfs serve {directory} --listen {address} {options}");
        let server = self.start(Place::Host, &serve);
        self.defer(move |_| drop(server));
        self.until("the server listens", || TcpStream::connect(address).is_ok());
        format!("server:{}", address.port())
    }

    /// Mounts the file system in `directory`, which `server` serves, and returns the mount point.
    #[track_caller]
    pub fn join(&self, guest: u8, directory: &str, server: &str) -> String {
        let credential = self.enroll(guest, &format!("{directory} client{guest}"));
        let options = format!("credential={credential},encrypt=metadata");
        self.mount_source(guest, &format!("{server}:/"), &options)
    }

    /// A probe in each guest, in a new file system of this `size`.
    #[track_caller]
    pub fn probes_with_space(&self, size: &str) -> [Probe<'_>; 2] {
        let directory = self.init(&format!("--size {size}"));
        let server = self.serve(&directory, "");
        [1, 2].map(|guest| self.probe_in(guest, &self.join(guest, &directory, &server)))
    }
}

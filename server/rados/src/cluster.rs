//! A connection to Ceph, and its pools.

use crate::api::{api, copied, Api, Handle};
use crate::{c_string, check, is_absent, BLOCKLISTED};
use std::ffi::CStr;
use std::ptr::{null, null_mut};
use std::sync::{mpsc, Arc, OnceLock};
use std::{io, thread, time::Duration};

/// How long the monitors may take to let a client in. The library's own limit is for one attempt of
/// ten.
const CONNECT: Duration = Duration::from_secs(20);
/// The library is to write nothing by itself, and not to wait for the monitors without end.
const OPTIONS: [(&str, &str); 6] = [
    ("log_to_stderr", "false"),
    ("err_to_stderr", "false"),
    ("log_file", ""),
    ("admin_socket", ""),
    ("rados_mon_op_timeout", "20"),
    // With a timeout, an operation could be given up and happen later all the same.
    ("rados_osd_op_timeout", "0"),
];

/// Whom to connect as, and where.
#[derive(Clone, Debug)]
pub struct Login {
    /// The path of a `ceph.conf`.
    pub conf: String,
    /// The cephx user, without `client.`.
    pub user: String,
    /// The path of the user's keyring, if that is not where the configuration says.
    pub keyring: Option<String>,
}

/// A client of a Ceph cluster.
pub struct Cluster {
    pub(crate) api: &'static Api,
    handle: Handle,
    on_blocklisted: OnceLock<fn()>,
}

// SAFETY: The library's handles may be used from any thread, and by several at once.
unsafe impl Send for Cluster {}
// SAFETY: As above.
unsafe impl Sync for Cluster {}

fn explained(error: io::Error, text: String) -> io::Error {
    io::Error::new(error.kind(), format!("{text}: {error}"))
}

impl Cluster {
    /// Connects, or says within 20 s why it cannot.
    pub fn connect(login: &Login) -> io::Result<Arc<Self>> {
        let (cluster, Login { conf, user, .. }) = (Self::configure(login)?, login);
        let (done, result) = mpsc::channel();
        thread::Builder::new().name("kinfs-ceph".into()).spawn(move || {
            // SAFETY: The handle is valid, and nobody else has it.
            let status = unsafe { (cluster.api.connect)(cluster.handle) };
            let _ = done.send(check(status).map(|()| cluster));
        })?;
        let error = match result.recv_timeout(CONNECT) {
            Ok(Ok(cluster)) => return Ok(Arc::new(cluster)),
            Ok(Err(error)) => error,
            Err(_) => io::ErrorKind::TimedOut.into(),
        };
        let text = match error.kind() {
            io::ErrorKind::TimedOut => {
                format!("no Ceph monitor in {conf} has answered within {CONNECT:?}")
            }
            io::ErrorKind::PermissionDenied => format!("Ceph has refused the key of client.{user}"),
            io::ErrorKind::NotFound => {
                format!("{conf} leads to no monitor, or to no key of client.{user}")
            }
            _ => format!("cannot connect to Ceph as client.{user} with {conf}: {error}"),
        };
        Err(io::Error::new(error.kind(), text))
    }

    fn configure(Login { conf, user, keyring }: &Login) -> io::Result<Self> {
        let (api, name, mut handle) = (api()?, c_string(&format!("client.{user}"))?, null_mut());
        // The library would complain on the standard error too.
        for path in [conf].into_iter().chain(keyring) {
            std::fs::File::open(path)
                .map_err(|error| explained(error, format!("cannot read {path}")))?;
        }
        // SAFETY: The strings outlive the call, which sets the handle.
        check(unsafe { (api.create2)(&mut handle, c"ceph".as_ptr(), name.as_ptr(), 0) })?;
        let cluster = Self { api, handle, on_blocklisted: OnceLock::new() };
        // SAFETY: The handle is valid, and the string outlives the call.
        let read = check(unsafe { (api.conf_read_file)(handle, c_string(conf)?.as_ptr()) });
        read.map_err(|error| explained(error, format!("cannot read {conf}")))?;
        for (name, value) in
            OPTIONS.into_iter().chain(keyring.as_deref().map(|path| ("keyring", path)))
        {
            // SAFETY: As above.
            check(unsafe {
                (api.conf_set)(handle, c_string(name)?.as_ptr(), c_string(value)?.as_ptr())
            })?;
        }
        Ok(cluster)
    }

    /// Has `act` called by each operation that finds this client blocklisted, before that returns.
    pub fn on_blocklisted(&self, act: fn()) {
        self.on_blocklisted.get_or_init(|| act);
    }

    pub(crate) fn check(&self, status: i32) -> io::Result<()> {
        if status != -BLOCKLISTED {
            return check(status);
        }
        if let Some(act) = self.on_blocklisted.get() {
            act();
        }
        Err(io::Error::other("Ceph has shut this process out, since another has taken its place"))
    }

    /// The address by which Ceph knows this client. No other client ever has it.
    pub fn address(&self) -> io::Result<String> {
        let mut text = null_mut();
        // SAFETY: The handle is valid. The call allocates a string, which is freed here.
        unsafe {
            check((self.api.getaddrs)(self.handle, &mut text))?;
            let address = CStr::from_ptr(text).to_string_lossy().into_owned();
            (self.api.buffer_free)(text);
            Ok(address)
        }
    }

    /// The monitors' output for a command, which is in JSON.
    pub fn command(&self, json: &str) -> io::Result<Vec<u8>> {
        let json = c_string(json)?;
        let ([mut out, mut said], [mut out_len, mut said_len]) = ([null_mut(); 2], [0; 2]);
        // SAFETY: The handle is valid. The call allocates both buffers or leaves them null.
        let (status, output, remark) = unsafe {
            let status = (self.api.mon_command)(
                self.handle,
                &json.as_ptr(),
                1,
                null(),
                0,
                &mut out,
                &mut out_len,
                &mut said,
                &mut said_len,
            );
            let result = (status, copied(out, out_len), copied(said, said_len));
            (self.api.buffer_free)(out);
            (self.api.buffer_free)(said);
            result
        };
        check(status).map_err(|error| explained(error, String::from_utf8_lossy(&remark).into()))?;
        Ok(output)
    }

    /// Shuts the client at `address` out for so long. An object that this client touches afterwards
    /// takes no more operations from that one, since its OSD must then have the new map.
    pub fn blocklist(&self, address: &str, span: Duration) -> io::Result<()> {
        let (address, seconds) = (address.escape_default(), span.as_secs());
        self.command(&format!(
            r#"{{"prefix":"osd blocklist","blocklistop":"add","addr":"{address}","expire":{seconds}.0}}"#
        ))?;
        // SAFETY: The handle is valid.
        check(unsafe { (self.api.wait_for_latest_osdmap)(self.handle) })
    }

    /// The objects in one `namespace` of the pool called `name`.
    pub fn pool(self: &Arc<Self>, name: &str, namespace: &str) -> io::Result<Pool> {
        let (c_name, namespace, mut handle) = (c_string(name)?, c_string(namespace)?, null_mut());
        // SAFETY: The handle is connected, and the string outlives the call, which sets the other.
        let made =
            check(unsafe { (self.api.ioctx_create)(self.handle, c_name.as_ptr(), &mut handle) });
        made.map_err(|error| match is_absent(&error) {
            true => io::Error::other(format!(
                "Ceph has no pool {name:?}; make it with \"ceph osd pool create\""
            )),
            false => explained(error, format!("cannot open the pool {name:?}")),
        })?;
        // SAFETY: Nobody else has the new handle yet.
        unsafe { (self.api.ioctx_set_namespace)(handle, namespace.as_ptr()) };
        Ok(Pool { cluster: self.clone(), handle })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // SAFETY: Each pool has a reference, so none is left.
        unsafe { (self.api.shutdown)(self.handle) };
    }
}

/// A set of objects.
pub struct Pool {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) handle: Handle,
}

// SAFETY: The handle may be used by several threads at once, since its namespace is never changed.
unsafe impl Send for Pool {}
// SAFETY: As above.
unsafe impl Sync for Pool {}

impl Pool {
    /// A pool that has been deleted gives the same status as an object that is not there.
    pub(crate) fn check(&self, status: i32) -> io::Result<()> {
        let is_gone = || {
            // SAFETY: The pool is valid, and the call writes no more than it is given room for.
            let named =
                unsafe { (self.cluster.api.ioctx_get_pool_name)(self.handle, [0].as_mut_ptr(), 1) };
            check(named).is_err_and(|error| is_absent(&error))
        };
        self.cluster.check(status).map_err(|error| match is_absent(&error) && is_gone() {
            true => io::Error::other("its pool has been deleted"),
            false => error,
        })
    }

    /// Shows `visit` the name of each object, in no order.
    pub fn list(&self, mut visit: impl FnMut(&str)) -> io::Result<()> {
        let (api, mut listing, mut name) = (self.cluster.api, null_mut(), null());
        // SAFETY: The pool is valid. A name is good until the next call on the listing.
        let status = unsafe {
            check((api.nobjects_list_open)(self.handle, &mut listing))?;
            let status = loop {
                match (api.nobjects_list_next)(listing, &mut name, null_mut(), null_mut()) {
                    0 => visit(&CStr::from_ptr(name).to_string_lossy()),
                    status => break status,
                }
            };
            (api.nobjects_list_close)(listing);
            status
        };
        self.check(status).or_else(|end| is_absent(&end).then_some(()).ok_or(end))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: Each operation borrows the pool, and is waited for when it is dropped.
        unsafe { (self.cluster.api.ioctx_destroy)(self.handle) };
    }
}

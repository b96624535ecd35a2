// SPDX-License-Identifier: GPL-2.0

//! The connection manager: addresses, routes, listening, and the events that all of that brings.

use super::Verbs;
use crate::clock::Deadline;
use crate::errno::ECONNRESET;
use crate::memory::{self, GFP_NOFS};
use crate::socket::Socket;
use crate::wait::{Event, Sleep};
use core::ptr::{self, NonNull};
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{bindings, c_str, prelude::*};

/// How often the adapter sends a packet again before it gives up. This is the most.
const RETRIES: u8 = 7;

/// What the RDMA stack has reported from its own threads.
#[derive(Default)]
pub(super) struct Status {
    /// How many requests and steps of connecting have ended well, and have not been waited for.
    pub(super) successes: u32,
    pub(super) failed: bool,
    /// The token that the other end has to present, while this end is listening.
    token: Option<u64>,
    /// The id of the end that has presented the token. It is ours to destroy.
    requester: Option<NonNull<bindings::rdma_cm_id>>,
}

#[pin_data]
pub(super) struct Monitor {
    socket: Arc<Socket>,
    #[pin]
    status: Mutex<Status>,
    #[pin]
    event: Event,
}

impl Monitor {
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut Status) -> R) -> R {
        let mut status = self.status.lock();
        self.event.wake();
        change(&mut status)
    }

    fn wait<R>(&self, deadline: Deadline, take: impl Fn(&mut Status) -> Option<R>) -> Result<R> {
        let ready = |status: &mut Status| {
            if status.failed {
                Some(Err(ECONNRESET))
            } else {
                take(status).map(Ok)
            }
        };
        self.event.wait(&self.status, Sleep::Idle, Some(deadline), ready)?.1
    }

    /// Waits for the one step or request that is under way.
    pub(super) fn await_success(&self, deadline: Deadline) -> Result {
        self.wait(deadline, |status| {
            status.successes.checked_sub(1).map(|left| status.successes = left)
        })
    }
}

/// One end of a connection that is still to be made.
///
/// # Invariants
///
/// It owns `id`, whose context is the monitor.
pub struct Endpoint {
    pub(super) id: NonNull<bindings::rdma_cm_id>,
    pub(super) monitor: Pin<KBox<Monitor>>,
    pub(super) verbs: Verbs,
}

impl Endpoint {
    /// Binds to the local address of `socket`. Fails with `ENODEV` if no RDMA device has that address,
    /// or an iWARP device does. On iWARP a write completes once it is queued, so the reply over TCP
    /// could overtake its pages.
    ///
    /// If the device is removed, the socket is shut down, so that its user drops the connection.
    pub fn bind(socket: &Arc<Socket>) -> Result<Self> {
        let (verbs, mut local) = (Verbs::get()?, socket.address(false, 0)?);
        let monitor = pin_init!(Monitor {
            socket: socket.clone(),
            status <- new_mutex!(Status::default()),
            event <- Event::new(),
        });
        let monitor = KBox::pin_init(monitor, GFP_NOFS)?;
        let context = ptr::from_ref::<Monitor>(&monitor).cast_mut().cast();
        let (space, kind) =
            (bindings::rdma_ucm_port_space_RDMA_PS_TCP, bindings::ib_qp_type_IB_QPT_RC);
        let (net, name) = (socket.namespace(), c_str!(module_name!()).as_char_ptr());
        // SAFETY: The socket keeps its namespace, the name is static, and `drop` destroys the id
        // before the monitor goes.
        let id = from_err_ptr(unsafe {
            verb!(verbs, __rdma_create_kernel_id(net, Some(on_event), context, space, kind, name))
        })?;
        let this = Self { id: NonNull::new(id).ok_or(ENOMEM)?, monitor, verbs };
        // SAFETY: By the invariant, and the address is as large as its family needs.
        to_result(unsafe { verb!(this.verbs, rdma_bind_addr(id, (&raw mut local).cast())) })?;
        let device = this.device();
        // SAFETY: By the invariant. An id that is bound to a device has one of its ports.
        let usable = !device.is_null()
            && !unsafe { verb!(this.verbs, rdma_protocol_iwarp(device, (*id).port_num)) };
        usable.then_some(this).ok_or(ENODEV)
    }

    pub(super) fn device(&self) -> *mut bindings::ib_device {
        // SAFETY: By the invariant. The device stays for as long as the id does.
        unsafe { (*self.id.as_ptr()).device }
    }

    /// Listens for one connection. Returns the port, and the token that the other end has to present.
    pub fn listen(&self) -> Result<(u16, u64)> {
        let (id, token) = (self.id.as_ptr(), memory::random());
        self.monitor.update(|status| status.token = Some(token));
        // SAFETY: By the invariant. Both families of address have their port at the same place.
        unsafe {
            to_result(verb!(self.verbs, rdma_listen(id, 1)))?;
            let local = (&raw const (*id).route.addr.src_addr).cast::<bindings::sockaddr_in>();
            Ok((u16::from_be((*local).sin_port), token))
        }
    }

    /// Waits for the other end, and stands for the connection with it from then on.
    pub(super) fn await_request(&mut self, deadline: Deadline) -> Result {
        let requester = self.monitor.wait(deadline, |status| status.requester.take())?;
        let listener = core::mem::replace(&mut self.id, requester);
        // SAFETY: It was ours. The new id has inherited its context.
        unsafe { verb!(self.verbs, rdma_destroy_id(listener.as_ptr())) };
        Ok(())
    }

    /// Accepts the connection that has been requested.
    pub(super) fn accept(&self, deadline: Deadline) -> Result {
        let (id, mut terms) = (self.id.as_ptr(), bindings::rdma_conn_param::default());
        // SAFETY: By the invariant. Outside the handler, accepting needs its lock.
        to_result(unsafe {
            verb!(self.verbs, rdma_lock_handler(id));
            let accepted = verb!(self.verbs, rdma_accept(id, &mut terms));
            verb!(self.verbs, rdma_unlock_handler(id));
            accepted
        })?;
        self.monitor.await_success(deadline)
    }

    /// Finds the way to `port` at the socket's other end.
    pub(super) fn resolve(&self, port: u16, deadline: Deadline) -> Result {
        let (id, remote) = (self.id.as_ptr(), self.monitor.socket.address(true, port)?);
        let millis = deadline.left().as_millis().max(1) as usize;
        // SAFETY: By the invariant, and the address is as large as its family needs.
        to_result(unsafe {
            let remote = (&raw const remote).cast();
            verb!(self.verbs, rdma_resolve_addr(id, ptr::null_mut(), remote, millis))
        })?;
        self.monitor.await_success(deadline)?;
        // SAFETY: By the invariant.
        to_result(unsafe { verb!(self.verbs, rdma_resolve_route(id, millis)) })?;
        self.monitor.await_success(deadline)
    }

    /// Connects to the listener that [`Self::resolve`] has found.
    pub(super) fn connect(&self, token: u64, deadline: Deadline) -> Result {
        let token = token.to_le_bytes();
        let mut terms = bindings::rdma_conn_param {
            private_data: token.as_ptr().cast(),
            private_data_len: token.len() as u8,
            retry_count: RETRIES,
            ..Default::default()
        };
        // SAFETY: By the invariant. The private data is copied before this returns.
        to_result(unsafe { verb!(self.verbs, rdma_connect(self.id.as_ptr(), &mut terms)) })?;
        self.monitor.await_success(deadline)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        // SAFETY: By the invariant. This waits for the id's handler, so no request comes afterwards.
        unsafe { verb!(self.verbs, rdma_destroy_id(self.id.as_ptr())) };
        if let Some(requester) = self.monitor.update(|status| status.requester.take()) {
            // SAFETY: It is ours.
            unsafe { verb!(self.verbs, rdma_destroy_id(requester.as_ptr())) };
        }
    }
}

/// # Safety
///
/// `id` must be that of an [`Endpoint`], or have been made for a connection to one.
unsafe extern "C" fn on_event(
    id: *mut bindings::rdma_cm_id,
    event: *mut bindings::rdma_cm_event,
) -> c_int {
    // SAFETY: The monitor outlives the id, and the event is ours for the call, which may sleep.
    let (monitor, event) = unsafe { (&*(*id).context.cast::<Monitor>(), &*event) };
    match event.event {
        bindings::rdma_cm_event_type_RDMA_CM_EVENT_CONNECT_REQUEST => {
            // SAFETY: A request for a reliable connection has these terms, and as much private data
            // as they say.
            let presented = unsafe {
                let terms = &event.param.conn;
                (!terms.private_data.is_null() && usize::from(terms.private_data_len) >= 8)
                    .then(|| u64::from_le(terms.private_data.cast::<u64>().read_unaligned()))
            };
            let taken = monitor.update(|status| {
                status.token.take_if(|token| Some(*token) == presented)?;
                status.requester = NonNull::new(id);
                status.requester
            });
            // An error makes the stack refuse the request, and destroy its id.
            return taken.map_or(EPERM.to_errno(), |_| 0);
        }
        bindings::rdma_cm_event_type_RDMA_CM_EVENT_ADDR_RESOLVED
        | bindings::rdma_cm_event_type_RDMA_CM_EVENT_ROUTE_RESOLVED
        | bindings::rdma_cm_event_type_RDMA_CM_EVENT_ESTABLISHED => {
            monitor.update(|status| status.successes += 1)
        }
        bindings::rdma_cm_event_type_RDMA_CM_EVENT_DEVICE_REMOVAL => {
            monitor.update(|status| status.failed = true);
            monitor.socket.shut_down();
        }
        _ => monitor.update(|status| status.failed = true),
    }
    0
}

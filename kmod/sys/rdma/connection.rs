// SPDX-License-Identifier: GPL-2.0

//! A reliable connection, and the pages that are in its adapter's hands.

use super::endpoint::{Endpoint, Monitor};
use super::scatter::{Scatter, PIECES};
use crate::clock::Deadline;
use crate::errno::ENOTCONN;
use crate::{memory::GFP_NOFS, pages::Pages};
use core::ptr::{self, null_mut};
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, c_str, ffi::c_int, page::PAGE_SIZE, prelude::*};

/// How many requests may be posted at once, which is as many as one write has.
const DEPTH: usize = PIECES + 1;

/// Every request completes through this.
static COMPLETION: bindings::ib_cqe = bindings::ib_cqe { done: Some(on_completion) };

/// A memory region, and the pages that it stands for.
struct Window {
    region: *mut bindings::ib_mr,
    scatter: Scatter,
}

/// A reliable connection. After any error it is cut, and only gives its pages back.
///
/// # Invariants
///
/// It owns the windows' regions, `domain`, `completions` and the id's queue pair, unless they are
/// null. The adapter can reach pages only through that queue pair, and only those of `source` and
/// the windows.
pub struct Connection {
    windows: KVec<Window>,
    source: Scatter,
    domain: *mut bindings::ib_pd,
    completions: *mut bindings::ib_cq,
    endpoint: Endpoint,
}

// SAFETY: The RDMA stack ties none of these objects to a task, and the monitor has its own lock.
unsafe impl Send for Connection {}

impl Connection {
    /// Connects to a listener, in order to expose pages in as many `windows`.
    pub fn connect(
        endpoint: Endpoint,
        port: u16,
        token: u64,
        windows: usize,
        deadline: Deadline,
    ) -> Result<Self> {
        endpoint.resolve(port, deadline)?;
        let mut this = Self::new(endpoint)?;
        this.endpoint.connect(token, deadline)?;
        this.windows.reserve(windows, GFP_NOFS)?;
        for _ in 0..windows {
            let scatter = Scatter::new(bindings::dma_data_direction_DMA_FROM_DEVICE)?;
            let kind = bindings::ib_mr_type_IB_MR_TYPE_MEM_REG;
            // SAFETY: By the invariant.
            let region = from_err_ptr(unsafe {
                verb!(this.endpoint.verbs, ib_alloc_mr(this.domain, kind, PIECES as u32))
            })?;
            // There is room, so the region is not lost.
            this.windows.push(Window { region, scatter }, GFP_NOFS)?;
        }
        Ok(this)
    }

    /// Accepts the connection to an endpoint that [listens](Endpoint::listen), in order to write to it.
    pub fn accept(mut endpoint: Endpoint, deadline: Deadline) -> Result<Self> {
        endpoint.await_request(deadline)?;
        let this = Self::new(endpoint)?;
        this.endpoint.accept(deadline).map(|()| this)
    }

    fn new(endpoint: Endpoint) -> Result<Self> {
        let source = Scatter::new(bindings::dma_data_direction_DMA_TO_DEVICE)?;
        let (domain, completions, windows) = (null_mut(), null_mut(), KVec::new());
        let mut this = Self { windows, source, domain, completions, endpoint };
        let (verbs, device) = (&this.endpoint.verbs, this.endpoint.device());
        let monitor = ptr::from_ref::<Monitor>(&this.endpoint.monitor).cast_mut().cast();
        let (name, polled) =
            (c_str!(module_name!()).as_char_ptr(), bindings::ib_poll_context_IB_POLL_WORKQUEUE);
        // SAFETY: The id keeps the device, and `drop` frees each of these before id and monitor go.
        unsafe {
            this.domain = from_err_ptr(verb!(verbs, __ib_alloc_pd(device, 0, name)))?;
            this.completions = from_err_ptr(verb!(
                verbs,
                ib_alloc_cq_any(device, monitor, DEPTH as c_int, polled)
            ))?;
            let mut terms = bindings::ib_qp_init_attr {
                send_cq: this.completions,
                recv_cq: this.completions,
                // Nothing is ever received, but not every adapter takes a queue of no length.
                cap: bindings::ib_qp_cap {
                    max_send_wr: DEPTH as u32,
                    max_send_sge: 1,
                    max_recv_wr: 1,
                    max_recv_sge: 1,
                    ..Default::default()
                },
                sq_sig_type: bindings::ib_sig_type_IB_SIGNAL_REQ_WR,
                qp_type: bindings::ib_qp_type_IB_QPT_RC,
                ..Default::default()
            };
            let id = this.endpoint.id.as_ptr();
            to_result(verb!(verbs, rdma_create_qp(id, this.domain, &mut terms)))?;
        }
        Ok(this)
    }

    fn pair(&self) -> Result<*mut bindings::ib_qp> {
        // SAFETY: The id is valid, and only its owner sets the field.
        Some(unsafe { (*self.endpoint.id.as_ptr()).qp }).filter(|qp| !qp.is_null()).ok_or(ENOTCONN)
    }

    /// Whether the stack has reported an error, or that the other end or the device has gone.
    pub fn has_failed(&self) -> bool {
        self.endpoint.monitor.update(|reported| reported.failed)
    }

    /// Ends the adapter's access to all pages, at once and for good.
    pub fn cut(&mut self) {
        if self.pair().is_ok() {
            // SAFETY: By the invariant. This clears the id's pointer to it.
            unsafe { verb!(self.endpoint.verbs, rdma_destroy_qp(self.endpoint.id.as_ptr())) };
        }
    }

    /// Posts `request`. With a `deadline`, waits for it and for all before it.
    ///
    /// # Safety
    ///
    /// `request` must be the start of the structure that its opcode calls for, and name only memory
    /// that is mapped in one of the connection's scatter lists.
    unsafe fn post(
        &self,
        request: *mut bindings::ib_send_wr,
        deadline: Option<Deadline>,
    ) -> Result {
        let pair = self.pair()?;
        // SAFETY: The caller vouches for the request, which the driver copies.
        to_result(unsafe {
            (*request).__bindgen_anon_1.wr_cqe = ptr::from_ref(&COMPLETION).cast_mut();
            (*request).send_flags =
                deadline.map_or(0, |_| bindings::ib_send_flags_IB_SEND_SIGNALED as c_int);
            verb!(self.endpoint.verbs, ib_post_send(pair, request, null_mut()))
        })?;
        deadline.map_or(Ok(()), |deadline| self.endpoint.monitor.await_success(deadline))
    }

    /// Lets the other end write to `pages`, which are whole, and gives the key for that. They start
    /// at address zero. Even after an error they stay in the window until [`Self::conceal`].
    pub fn expose(&mut self, window: usize, pages: Pages, deadline: Deadline) -> Result<u32> {
        self.register(window, pages, deadline).inspect_err(|_| self.cut())
    }

    fn register(&mut self, window: usize, pages: Pages, deadline: Deadline) -> Result<u32> {
        let Self { windows, endpoint, .. } = self;
        let window = windows.get_mut(window).filter(|window| !window.scatter.is_used());
        let Window { region, scatter } = window.ok_or(EBUSY)?;
        let (region, verbs) = (*region, &endpoint.verbs);
        let access = bindings::ib_access_flags_IB_ACCESS_LOCAL_WRITE
            | bindings::ib_access_flags_IB_ACCESS_REMOTE_WRITE;
        // SAFETY: The window is unused, so its region is not registered. That gets only the pages
        // that have just been mapped.
        unsafe {
            scatter.map(endpoint, pages)?;
            let (list, len) = (scatter.entries().as_mut_ptr(), scatter.entries().len() as c_int);
            if verb!(verbs, ib_map_mr_sg(region, list, len, null_mut(), PAGE_SIZE as u32)) != len {
                return Err(EIO);
            }
            // The address that it has been given would tell the other end where our memory is.
            (*region).iova &= PAGE_SIZE as u64 - 1;
            verb!(verbs, ib_update_fast_reg_key(region, ((*region).rkey as u8).wrapping_add(1)));
            let (key, opcode) = ((*region).rkey, bindings::ib_wr_opcode_IB_WR_REG_MR);
            let wr = bindings::ib_send_wr { opcode, ..Default::default() };
            let mut request = bindings::ib_reg_wr { wr, mr: region, key, access: access as c_int };
            self.post((&raw mut request).cast(), Some(deadline)).map(|()| key)
        }
    }

    /// Takes back the pages in `window`, once nothing can write to them any more.
    pub fn conceal(&mut self, window: usize, deadline: Deadline) -> Option<Pages> {
        let region = self.windows.get(window).filter(|window| window.scatter.is_used())?.region;
        let opcode = bindings::ib_wr_opcode_IB_WR_LOCAL_INV;
        let mut request = bindings::ib_send_wr { opcode, ..Default::default() };
        // SAFETY: By the invariant, and the request names no memory.
        let invalidated = unsafe {
            request.ex.invalidate_rkey = (*region).rkey;
            self.post(&mut request, Some(deadline))
        };
        if invalidated.is_err() {
            self.cut();
        }
        // SAFETY: Either the key or the queue pair is no more.
        unsafe { self.windows.get_mut(window)?.scatter.unmap(&self.endpoint) }
    }

    /// Writes `pages` to `address` in the other end's region `key`.
    pub fn write(&mut self, pages: Pages, key: u32, address: u64, deadline: Deadline) -> Result {
        // SAFETY: Each write leaves the source without pages.
        let mapped = unsafe { self.source.map(&self.endpoint, pages) };
        let written = mapped.and_then(|()| self.write_source(key, address, deadline));
        if written.is_err() {
            self.cut();
        }
        // SAFETY: Either the last request has completed, or the queue pair is no more.
        drop(unsafe { self.source.unmap(&self.endpoint) });
        written
    }

    fn write_source(&mut self, rkey: u32, mut remote_addr: u64, deadline: Deadline) -> Result {
        let count = self.source.entries().len();
        for index in 0..count {
            let entry = ptr::from_mut(self.source.entries().get_mut(index).ok_or(EIO)?);
            // SAFETY: By the invariant. The entry is mapped, and the piece outlives the call.
            unsafe {
                let mut piece = bindings::ib_sge {
                    addr: bindings::sg_dma_address(entry),
                    length: bindings::sg_dma_len(entry),
                    lkey: (*self.domain).local_dma_lkey,
                };
                let (sg_list, opcode) = (&raw mut piece, bindings::ib_wr_opcode_IB_WR_RDMA_WRITE);
                let wr = bindings::ib_send_wr { sg_list, num_sge: 1, opcode, ..Default::default() };
                let mut request = bindings::ib_rdma_wr { wr, remote_addr, rkey };
                self.post((&raw mut request).cast(), (index + 1 == count).then_some(deadline))?;
                remote_addr += u64::from(piece.length);
            }
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.cut();
        let verbs = &self.endpoint.verbs;
        // SAFETY: By the invariant, and the queue pair that used all of these has gone.
        unsafe {
            for window in self.windows.iter_mut() {
                verb!(verbs, ib_dereg_mr(window.region));
                drop(window.scatter.unmap(&self.endpoint));
            }
            if !self.completions.is_null() {
                verb!(verbs, ib_free_cq(self.completions));
            }
            if !self.domain.is_null() {
                verb!(verbs, ib_dealloc_pd(self.domain));
            }
        }
    }
}

/// # Safety
///
/// `queue` must be that of a [`Connection`].
unsafe extern "C" fn on_completion(queue: *mut bindings::ib_cq, completion: *mut bindings::ib_wc) {
    // SAFETY: The monitor outlives the queue, which is polled by a thread that may sleep.
    let (monitor, status) =
        unsafe { (&*(*queue).cq_context.cast::<Monitor>(), (*completion).status) };
    // A request that nobody waits for completes only if it fails.
    monitor.update(|reported| match status {
        bindings::ib_wc_status_IB_WC_SUCCESS => reported.successes += 1,
        _ => reported.failed = true,
    });
}

//! The functions of `librados.so.2`, as its header has had them since Ceph 16.

use libloading::Library;
use std::ffi::{c_char, c_int, c_void};
use std::{io, sync::LazyLock};

/// Any of the library's opaque pointers.
pub type Handle = *mut c_void;
type Text = *const c_char;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Api {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _library: Library,
        }

        fn load() -> Result<Api, libloading::Error> {
            // SAFETY: These are the library's signatures, and it is never unloaded.
            unsafe {
                let library = Library::new("librados.so.2")?;
                Ok(Api {
                    $($name: *library.get(concat!("rados_", stringify!($name)).as_bytes())?,)*
                    _library: library,
                })
            }
        }
    };
}

functions! {
    create2(*mut Handle, Text, Text, u64) -> c_int;
    conf_read_file(Handle, Text) -> c_int;
    conf_set(Handle, Text, Text) -> c_int;
    connect(Handle) -> c_int;
    shutdown(Handle);
    getaddrs(Handle, *mut *mut c_char) -> c_int;
    mon_command(Handle, *const Text, usize, Text, usize, *mut *mut c_char, *mut usize, *mut *mut c_char, *mut usize) -> c_int;
    buffer_free(*mut c_char);
    wait_for_latest_osdmap(Handle) -> c_int;
    ioctx_create(Handle, Text, *mut Handle) -> c_int;
    ioctx_set_namespace(Handle, Text);
    ioctx_get_pool_name(Handle, *mut c_char, std::ffi::c_uint) -> c_int;
    ioctx_destroy(Handle);
    nobjects_list_open(Handle, *mut Handle) -> c_int;
    nobjects_list_next(Handle, *mut Text, *mut Text, *mut Text) -> c_int;
    nobjects_list_close(Handle);

    aio_create_completion2(Handle, Handle, *mut Handle) -> c_int;
    aio_wait_for_complete(Handle) -> c_int;
    aio_get_return_value(Handle) -> c_int;
    aio_get_version(Handle) -> u64;
    aio_release(Handle);

    create_write_op() -> Handle;
    release_write_op(Handle);
    aio_write_op_operate(Handle, Handle, Handle, Text, Handle, c_int) -> c_int;
    write_op_assert_exists(Handle);
    write_op_assert_version(Handle, u64);
    write_op_cmpxattr(Handle, Text, u8, Text, usize);
    write_op_setxattr(Handle, Text, Text, usize);
    write_op_create(Handle, c_int, Text);
    write_op_write(Handle, Text, usize, u64);
    write_op_write_full(Handle, Text, usize);
    write_op_zero(Handle, u64, u64);
    write_op_truncate(Handle, u64);
    write_op_remove(Handle);
    write_op_omap_cmp2(Handle, Text, u8, Text, usize, usize, *mut c_int);
    write_op_omap_set2(Handle, *const Text, *const Text, *const usize, *const usize, usize);
    write_op_omap_rm_keys2(Handle, *const Text, *const usize, usize);
    write_op_omap_rm_range2(Handle, Text, usize, Text, usize);
    write_op_omap_clear(Handle);

    create_read_op() -> Handle;
    release_read_op(Handle);
    aio_read_op_operate(Handle, Handle, Handle, Text, c_int) -> c_int;
    read_op_stat(Handle, *mut u64, Handle, *mut c_int);
    read_op_read(Handle, u64, usize, *mut c_char, *mut usize, *mut c_int);
    read_op_omap_get_vals2(Handle, Text, Text, u64, *mut Handle, *mut u8, *mut c_int);
    read_op_omap_get_vals_by_keys2(Handle, *const Text, usize, *const usize, *mut Handle, *mut c_int);
    omap_get_next2(Handle, *mut *mut c_char, *mut *mut c_char, *mut usize, *mut usize) -> c_int;
    omap_get_end(Handle);
}

static API: LazyLock<Result<Api, libloading::Error>> = LazyLock::new(load);

pub fn api() -> io::Result<&'static Api> {
    API.as_ref().map_err(|error| {
        io::Error::other(format!(
            "cannot load librados ({error}); install librados2, of Ceph 16 or later"
        ))
    })
}

/// The pointers and the lengths of `items`, which are good for as long as those are.
pub fn spread<'a>(items: impl Iterator<Item = &'a [u8]>) -> (Vec<Text>, Vec<usize>) {
    items.map(|item| (item.as_ptr().cast::<c_char>(), item.len())).unzip()
}

/// # Safety
///
/// `start` must be null, or have `len` bytes.
pub unsafe fn copied(start: Text, len: usize) -> Vec<u8> {
    if start.is_null() {
        return Vec::new();
    }
    // SAFETY: The caller vouches for it.
    unsafe { std::slice::from_raw_parts(start.cast(), len) }.to_vec()
}

# shellcheck shell=bash
# Appended to xfstests' common/rc: what it can know only by a file system's name. Each function
# here lets tests run that would otherwise be skipped.

_require_names_are_bytes() { :; }

_filesystem_timestamp_range() { echo $((1 << 63)) $(((1 << 63) - 1)); }

_kinfs_scratch_bytes() { echo $(($(stat -f -c "($1) * %S" "$SCRATCH_MNT"))); }

# Stands in for mkfs. The space of removed files comes back a moment later.
_scratch_cleanup_files() {
    local wait
    _scratch_mount
    find "${SCRATCH_MNT:?}" -mindepth 1 -maxdepth 1 -exec rm -rf {} +
    for ((wait = 0; wait < 100 && $(_kinfs_scratch_bytes '%b - %f') > 16 << 20; wait++)); do
        sleep 0.2
    done
    _scratch_unmount
}

# A server's size is fixed, so a file takes up all but the bytes that are asked for.
_try_scratch_mkfs_sized() {
    local status
    _scratch_cleanup_files
    _scratch_mount
    fallocate -l $(($(_kinfs_scratch_bytes %a) - $1)) "$SCRATCH_MNT/.filler"
    status=$?
    _scratch_unmount
    return $status
}

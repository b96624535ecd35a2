# shellcheck shell=bash disable=SC2154,SC2034 # `run` sets the rest, and reads $packages.
# mfsmount over FUSE, a master and one chunk server.
packages=(moosefs-master moosefs-chunkserver moosefs-client)

serve() {
    local role
    for role in master chunkserver; do
        mkdir $role
        printf '%s\n' WORKING_{USER,GROUP}=root "DATA_PATH=$dir/$role" >$role.cfg
    done
    mkdir chunks
    echo "$dir/chunks" >disks
    echo '* / rw,alldirs,maproot=0' >exports
    printf 'MFSM NEW' >master/metadata.mfs
    echo "EXPORTS_FILENAME=$dir/exports" >>master.cfg
    # By default it never flushes its disk.
    printf '%s\n' "HDD_CONF_FILENAME=$dir/disks" MASTER_HOST=server HDD_FSYNC_BEFORE_CLOSE=1 >>chunkserver.cfg
    mfsmaster -c master.cfg start
    mfschunkserver -c chunkserver.cfg start
}

attach() {
    local said
    modprobe fuse
    said=$(mfsmount -H server "$1" 2>&1) || { echo "$said" >&2 && return 1; }
}

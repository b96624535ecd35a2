# shellcheck shell=bash disable=SC2154,SC2034 # `run` sets the rest, and reads $packages.
# The kernel's CephFS client, a monitor, a metadata server, and one OSD on a file. Without cephx.
packages=(ceph-mon ceph-osd ceph-mds)

serve() {
    local fsid daemon monitor="[v1:$address:6789]"
    fsid=$(</proc/sys/kernel/random/uuid)
    export CEPH_CONF=$dir/ceph.conf
    {
        printf '%s\n' '[global]' "fsid = $fsid" "mon_host = $monitor" "run_dir = $dir" "crash_dir = $dir"
        printf '%s\n' "log_file = $dir/\$name.log" "mon_cluster_log_file = $dir/cluster.log"
        printf '%s\n' osd_pool_default_size=1 osd_crush_chooseleaf_type=0 bluestore_block_size=16G
        printf '%s\n' osd_class_update_on_start=false osd_crush_update_on_start=false mon_data_avail_crit=0
        printf 'auth_%s_required = none\n' cluster service client
        for daemon in mon osd mds; do
            mkdir $daemon
            echo "${daemon}_data = $dir/$daemon"
        done
    } >"$CEPH_CONF"
    monmaptool --create --fsid "$fsid" --addv a "$monitor" monmap
    ceph-mon -i a --mkfs --monmap monmap
    ceph-mon -i a
    ceph osd create
    ceph osd crush add osd.0 1 root=default
    ceph-osd -i 0 --mkfs
    ceph-osd -i 0
    ceph osd pool create meta 8
    ceph osd pool create data 8
    ceph fs new fs meta data
    ceph-mds -i a
    timeout 180 bash -c 'until ceph mds stat | grep up:active; do sleep 1; done'
}

attach() { mount -i -t ceph "$address:6789:/" "$1"; }

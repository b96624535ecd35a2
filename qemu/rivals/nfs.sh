# shellcheck shell=bash disable=SC2154,SC2034 # `run` sets the rest, and reads $packages.
# The kernel's NFS client, and NFS-Ganesha on a directory.
packages=(nfs-ganesha nfs-ganesha-vfs nfs-common)

serve() {
    mkdir export /run/ganesha
    cat >ganesha.conf <<EOF
NFS_CORE_PARAM {
    Protocols = 4; Bind_addr = $address;
    Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}
NFSV4 { Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = "$dir/recovery"; }
EXPORT {
    Export_Id = 1; Path = "$dir/export"; Pseudo = /export; FSAL { Name = VFS; }
    Access_Type = RW; Squash = None; SecType = sys;
}
EOF
    ganesha.nfsd -f "$dir/ganesha.conf" -L "$dir/ganesha.log" -p "$dir/pid"
    timeout 60 bash -c "until : </dev/tcp/$address/2049; do sleep 0.1; done"
}

# With 4.2, reads from Debian 12's Ganesha come back blank.
attach() { mount -t nfs -o vers=4.1 server:/export "$1"; }

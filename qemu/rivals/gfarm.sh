# shellcheck shell=bash disable=SC2154,SC2034 # `run` sets the rest, and reads $packages.
# gfarm2fs over FUSE, gfmd with no database, and one gfsd.
packages=(gfarm-client gfarm2fs gfmd gfsd)
key=.gfarm_shared_key

serve() {
    export GFARM_CONFIG_FILE=$dir/etc/gfarm2.conf HOME=$dir/root
    # It looks for keys in the users' homes, so both get others, in this namespace alone.
    mkdir root node spool
    awk -F: -v OFS=: -v dir="$dir" '$1 == "root" { $6 = dir "/root" } $1 == "_gfarmfs" { $6 = dir "/node" } 1' \
        /etc/passwd >passwd
    mount --bind passwd /etc/passwd
    config-gfarm --prefix "$dir" -b none -h server -A root -N -S
    gfkey -f -p 86400
    cp "root/$key" node
    chown -R _gfarmfs node spool
    gfmd -f "$dir/etc/gfmd.conf"
    timeout 60 bash -c 'until gfhost -c -a x86_64 -p 600 -n 2 server; do sleep 0.5; done'
    gfsd -f "$GFARM_CONFIG_FILE" -h server -r "$dir/spool"
    timeout 60 bash -c 'until gfsched | grep server; do sleep 0.5; done'
}

attach() {
    local home
    modprobe fuse
    home=$(getent passwd root | cut -d: -f6)
    install -m 600 "$dir/root/$key" "$home"
    GFARM_CONFIG_FILE=$dir/etc/gfarm2.conf gfarm2fs "$1"
}

//! Programs whose memory is limited, as under Slurm and Kubernetes, are slowed down and not killed.

use crate::prelude::*;

suite!(ALL:
    a_writer_of_several_times_its_memory_is_not_killed,
    a_writer_that_has_used_up_most_of_its_memory_is_not_killed,
    stores_to_a_mapping_of_several_times_the_memory_are_not_killed,
    one_write_from_a_mapping_that_is_larger_than_the_memory_ends,
);

/// A probe in guest 1, in a cgroup whose parent has this `limit`.
fn limited<'a>(t: &'a Test, limit: &str) -> Probe<'a> {
    t.allow(Duration::from_secs(180));
    let (probe, name) = (t.probe(1), &t.name);
    let pid = probe.run("pid");
    t.on(
        1,
        &format!(
            "cd /sys/fs/cgroup; echo +memory >cgroup.subtree_control; mkdir -p {name}/job; cd {name}
            echo +memory >cgroup.subtree_control; echo {limit} >memory.max; echo {pid} >job/cgroup.procs"
        ),
    );
    probe
}

fn a_writer_of_several_times_its_memory_is_not_killed(t: &Test) {
    limited(t, "16M").run("fill f 48M 1; unlink f");
}

fn a_writer_that_has_used_up_most_of_its_memory_is_not_killed(t: &Test) {
    let a = limited(t, "64M");
    t.on(
        1,
        &format!(
            "echo $$ >/sys/fs/cgroup/{0}/job/cgroup.procs; fallocate -l 55M /dev/shm/{0}",
            t.name
        ),
    );
    t.defer(|t| drop(t.on(1, &format!("rm /dev/shm/{}", t.name))));
    a.run("fill f 24M 1; unlink f");
}

fn stores_to_a_mapping_of_several_times_the_memory_are_not_killed(t: &Test) {
    let a = limited(t, "16M");
    a.run("open f f rw create; ftruncate f 41M; map f 41M SHARED");
    a.run("repeat 4200 store f {}0000 x");
    t.probe(2).gives("open f f r; pread f 41990000 1", "x");
}

fn one_write_from_a_mapping_that_is_larger_than_the_memory_ends(t: &Test) {
    let a = limited(t, "16M");
    a.run("open s source rw create; ftruncate s 32M; pwrite s 31M last; map s 32M SHARED");
    a.run("open c copy rw create; writeout s c 32M");
    a.gives("pread c 31M 4", "last");
}

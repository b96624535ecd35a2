//! The commands' arguments, output and errors.

use crate::support::*;
use kinfs_server::Settings;

#[test]
fn init_leaves_a_directory_that_is_not_empty_as_it_was() {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("data")).unwrap();
    fs::write(dir.path().join("data/mine"), "kept").unwrap();
    fails(kinfs().arg("init").arg(dir.path()), "is not empty");
    fails(kinfs().arg("init").arg(dir.path().join("data/mine")), "not a directory");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    assert_eq!(fs::read(dir.path().join("data/mine")).unwrap(), b"kept");
}

#[test]
fn init_that_fails_half_way_leaves_nothing() {
    let dir = TempDir::new().unwrap();
    // The keys fit under this limit on the size of files, and the store does not.
    let script = "trap '' XFSZ; ulimit -f 8; exec \"$0\" init \"$1\"";
    let mut init = Command::new("sh");
    init.args(["-c", script, env!("CARGO_BIN_EXE_kinfs")]).arg(dir.path().join("a/b"));
    fails(&mut init, "cannot make the store");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn sizes_are_read_as_people_type_them() {
    for (text, size) in [("256M", 256 << 20), ("256 MiB", 256 << 20), ("1g", 1 << 30)] {
        let rig = Rig::new(&["--size", text]);
        let cluster = Cluster::open(&rig.dir).unwrap();
        assert_eq!(cluster.settings().unwrap().size, Some(size));
        rig.configure(&format!("\u{feff}cache = {text} # bare\r\nstore_cache = '{text}'\r\n"));
        let Settings { cache, store_cache, .. } = cluster.settings().unwrap();
        assert_eq!([cache, store_cache], [Some(size); 2]);
    }
}

#[test]
fn settings_are_read_as_editors_save_them() {
    let rig = Rig::new(&[]);
    let cluster = Cluster::open(&rig.dir).unwrap();
    assert_eq!(cluster.settings().unwrap(), Settings::default());

    let template = fs::read_to_string(rig.dir.join("kinfs.toml")).unwrap();
    let uncommented = template.lines().filter_map(|line| line.strip_prefix('#'));
    let keys = uncommented.filter(|line| !line.starts_with(' ') && !line.starts_with("iod"));
    rig.configure(&format!("\u{feff}{}", keys.collect::<Vec<_>>().join("\r\n")));
    let settings = cluster.settings().unwrap();
    assert_eq!((settings.lease, settings.size), (Some(Duration::from_secs(10)), Some(100 << 30)));

    rig.configure("directory_grants = false\ninline_files = true");
    let settings = cluster.settings().unwrap();
    assert_eq!((settings.directory_grants, settings.inline_files), (Some(false), Some(true)));
}

#[test]
fn a_mistake_in_the_settings_gets_its_line() {
    let rig = Rig::new(&[]);
    for (text, words) in [
        ("\nleese = 5", "line 2: unknown field `leese`"),
        (
            "\u{feff}# a\r\n\r\nleese = 5\r\n",
            "line 3: unknown field `leese`; the nearest valid key is `lease`",
        ),
        ("Store-Cache = 1g", "the nearest valid key is `store_cache`"),
        (
            "[rados]\nmetapool = 'x'",
            "line 2: unknown field `metapool`; the nearest valid key is `meta_pool`",
        ),
        ("[rados]\nlease = 5", "line 2: `lease` has ended up in a [table]"),
        ("\ncache = 4 megs", "line 2: \"4 megs\" is not a size"),
        ("lease = 0", "line 1: a lease is 1 to 300 seconds"),
        ("policy = \"fast\"", "not a policy"),
        ("encrypt = \"on\"", "neither all nor metadata"),
        ("size = \"lots\"", "not a size"),
        ("listen = \"a:b\"", "not an address"),
        ("inline_files = \"no\"", "neither on nor off"),
        ("max_holds = -1", "line 1"),
        ("io_servers = 0", "line 1: there can be 1 to 16"),
        ("io_servers = 2", "need a store in RADOS"),
        ("[rados]\nconf = \"x\"", "missing field `user`"),
        ("[", "line 1"),
    ] {
        rig.configure(text);
        fails(&mut rig.command("serve"), words);
    }
}

#[test]
fn bad_arguments_get_one_line() {
    let rig = Rig::new(&[]);
    let elsewhere = rig.scratch.path();
    fails(kinfs().arg("frobnicate"), "frobnicate");
    fails(kinfs().arg("init"), "<DIR>");
    fails(
        kinfs().arg("init").arg(elsewhere.join("new")).args(["--size", "256"]),
        "below the least",
    );
    fails(rig.command("serve").args(["--lease", "NaN"]), "a lease is");
    fails(rig.command("serve").args(["--directory-grants", "yes"]), "neither on nor off");
    fails(rig.command("serve").args(["--role", "all"]), "mds, iod or both");
    fails(rig.command("serve").args(["--role", "mds"]), "set iod =");
    fails(rig.command("serve").args(["--listen", "127.0.0.1:x"]), "not an address");
    fails(rig.command("enroll").arg("a\nb"), "not a host name");
    fails(rig.command("enroll").args(["n1", "--subtree", "a"]), "must start with /");
    fails(&mut rig.command("stats"), "no server is running");
    fails(rig.command("serve").args(["--rank", "1"]), "need a store in RADOS");
    fails(rig.command("serve").args(["--rank", "16"]), "a rank is 0 to 15");
    fails(rig.command("serve").args(["--role", "iod", "--rank", "0"]), "takes no --rank");
    fails(kinfs().arg("init").arg(elsewhere).args(["--ceph-conf", "x"]), "--meta-pool");
    fails(kinfs().arg("init").arg(elsewhere).args(["--io-servers", "17"]), "1 to 16");
    fails(&mut rig.command("servers"), "has a local store");
    fails(rig.command("pin").arg("1"), "not on a kinfs mount");
    fails(&mut rig.command("policy"), "not on a kinfs mount");
    fails(kinfs().arg("serve").arg(elsewhere), "not a kinfs cluster");
    fails(kinfs().arg("stats").arg(elsewhere), "neither");
}

#[test]
fn a_second_server_on_a_store_or_a_port_is_refused() {
    let rig = Rig::new(&[]);
    let server = rig.serve(&[]);
    fails(&mut rig.command("serve"), "already running");
    fails(rig.command("serve").args(["--role", "iod"]), "already running");
    fails(Rig::new(&[]).command("serve").args(["--listen", &server.address]), "port is in use");
    assert_eq!(rig.counter("bytes_read"), 0);
}

#[test]
fn stats_are_one_flat_object_until_sigterm_stops_the_server() {
    let rig = Rig::new(&[]);
    let server = rig.serve(&[]);
    let json = succeeds(rig.command("stats").arg("--json"));
    let members = json.trim().strip_prefix('{').unwrap().strip_suffix('}').unwrap();
    let members: Vec<_> =
        members.split(',').map(|member| member.split_once(':').unwrap()).collect();
    assert!(members.iter().all(|(_, value)| value.parse::<u64>().is_ok()), "{json}");
    assert!(members.iter().any(|(name, _)| *name == "\"cpu_micros\""), "{json}");

    server.stop();
    fails(&mut rig.command("stats"), "no server is running");
}

#[test]
fn enroll_makes_the_file_that_it_writes_private() {
    let rig = Rig::new(&[]);
    let path = rig.file("credential");
    succeeds(rig.command("enroll").arg("n1").stdout(File::create(&path).unwrap()));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn mount_fails_with_one_line_and_status_32() {
    let dir = TempDir::new().unwrap();
    let mount = |arguments: &[&str], words| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mount-kinfs"));
        assert_eq!(fails(command.current_dir(dir.path()).args(arguments), words), 32);
    };
    mount(&["127.0.0.1:/"], "mount.kinfs: ");
    mount(
        &["127.0.0.1:/", "absent", "-nv", "-o", "rw"],
        "mount.kinfs: mount point absent does not",
    );
    mount(&["127.0.0.1:1,127.0.0.2:x:/", "."], "\"127.0.0.2:x\" is not an address");
    mount(&["127.0.0.1:/", ".", "-o", "credential="], "mount.kinfs: credential=");
}

/// `mount -s` would skip a bad value of an option that `mount.kinfs` has not heard of.
#[test]
fn mount_knows_and_describes_every_option_of_the_module() {
    let known = kinfs_cli::mount_options::MODULE_OPTIONS;
    let arms = include_str!("../../../kmod/options.rs").lines();
    let parsed =
        Vec::from_iter(arms.filter_map(|arm| arm.trim().strip_prefix("(b\"")?.split('"').next()));
    assert!(
        parsed.contains(&"peers") && parsed.iter().all(|key| known.contains(key)),
        "{parsed:?}"
    );
    let help = succeeds(Command::new(env!("CARGO_BIN_EXE_mount-kinfs")).arg("--help"));
    assert!(known.iter().all(|key| help.contains(&format!("\n{key}="))), "{help}");
}

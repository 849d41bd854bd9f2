//! The contract of a node, and a store's life, on each real service.
//!
//! A service is a function that gives the command of a server for a [`Setup`].

mod server;

use std::process::Command;

use duplet::_internals::check_bucket_contract;

use self::server::{ACCESS_KEY, SECRET_KEY, Scheme, Server, Setup, free_port, program};
use super::*;

fn minio(setup: &Setup) -> Command {
    let mut command = minio::command(setup.home(), setup.port);
    command.envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)]);
    if let Some(tls) = &setup.tls {
        command.arg("--certs-dir").arg(tls.certificate.parent().unwrap());
    }
    command
}

fn seaweedfs(setup: &Setup) -> Command {
    let mut command = setup.command(program("DUPLET_SEAWEEDFS"));
    command.args(["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-filer", "-s3"]);
    command.args(["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=64"]);
    command.args(["-master.raftHashicorp", "-master.electionTimeout=1s", "-s3.port.iceberg=0"]);
    command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
    command.arg(format!("-s3.port={}", setup.port));
    for role in ["master", "volume", "filer"] {
        command.arg(format!("-{role}.port={}", free_port()));
    }
    for role in ["master", "volume", "filer", "s3"] {
        command.arg(format!("-{role}.port.grpc={}", free_port()));
    }
    if let Some(tls) = &setup.tls {
        command.arg("-s3.cert.file").arg(&tls.certificate).arg("-s3.key.file").arg(&tls.key);
    }
    command.envs([("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)]);
    command
}

#[cfg(feature = "serve")]
fn duplet(setup: &Setup) -> Command {
    let new = || setup.command(env!("CARGO_BIN_EXE_duplet"));
    assert!(
        new()
            .args(["init", "s", "a", "b", "c", "--layout", "simplex:2"])
            .status()
            .unwrap()
            .success()
    );
    let mut command = new();
    command.args(["serve", "s", "--listen", &format!("127.0.0.1:{}", setup.port)]);
    if let Some(tls) = &setup.tls {
        command.arg("--tls-cert").arg(&tls.certificate).arg("--tls-key").arg(&tls.key);
    }
    command.envs([("DUPLET_ACCESS_KEY", ACCESS_KEY), ("DUPLET_SECRET_KEY", SECRET_KEY)]);
    command
}

/// It has no TLS of its own.
fn garage(setup: &Setup) -> Command {
    let (port, rpc_port) = (setup.port, free_port());
    let settings = format!(
        "metadata_dir = 'meta'\ndata_dir = 'data'\nreplication_factor = 1\n\
         rpc_bind_addr = '127.0.0.1:{rpc_port}'\nrpc_public_addr = '127.0.0.1:{rpc_port}'\n\
         rpc_secret = '{SECRET_KEY}'\n\
         [s3_api]\napi_bind_addr = '127.0.0.1:{port}'\ns3_region = 'us-east-1'\n"
    );
    fs::write(setup.home().join("garage.toml"), settings).unwrap();
    garage_command(setup, "server")
}

fn garage_command(setup: &Setup, line: &str) -> Command {
    let mut command = setup.command(program("DUPLET_GARAGE"));
    command.args(["-c", "garage.toml"]).args(line.split(' '));
    command
}

/// Garage takes its disks and keys only while it runs.
fn configure_garage(setup: &Setup) {
    let run = |line: &str| {
        let output = garage_command(setup, line).output().unwrap();
        assert!(output.status.success(), "garage {line}: {}", text_of(&output));
        String::from_utf8(output.stdout).unwrap()
    };
    let id = run("node id -q");
    run(&format!("layout assign -z here -c 1G {}", &id[..16]));
    run("layout apply --version 1");
    run(&format!("key import --yes {ACCESS_KEY} {SECRET_KEY}"));
    run(&format!("key allow --create-bucket {ACCESS_KEY}"));
}

/// All that is asked of a service.
fn check(mut server: Server) {
    server.create_bucket();
    let Server { setup, .. } = &server;
    let (endpoint, key_file) = (setup.endpoint(), setup.key_file());
    let ca_file = setup.tls.as_ref().map(|tls| &*tls.certificate);
    check_bucket_contract(&endpoint, BUCKET, &key_file, ca_file);

    let table = format!("[remote.r0]\nendpoint = {endpoint:?}\nkey_file = {key_file:?}\n");
    let trust = ca_file.map_or("allow_http = true".into(), |path| format!("ca_file = {path:?}"));
    let desk = Desk::with_settings(&format!("{table}{trust}"));
    desk.init("simplex:2", (0..3).map(prefix_node));
    let bytes = desk.file("file", 17 * MIB);
    desk.run("put store key file");
    assert!(desk.run("get store key") == bytes);
    desk.run("scrub store");
    desk.run("rm store key");
    desk.run("compact store");
    desk.status(0);

    if ca_file.is_some() {
        let other = include_str!("other-ca.pem");
        let stranger = Desk::with_settings(&format!("{table}ca_file = \"ca.pem\""));
        fs::write(stranger.path("store/ca.pem"), other).unwrap();
        let line = format!("init store {} a b --layout simplex:2", prefix_node(9));
        let text = text_of(&stranger.command(&line).output().unwrap());
        assert!(text.contains("invalid peer certificate") && text.contains("`ca_file`"), "{text}");
    }
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn on_minio() {
    check(Server::start(Scheme::Http, minio));
}

#[test]
#[ignore = "needs DUPLET_MINIO, the path of MinIO's binary"]
fn on_minio_over_tls() {
    check(Server::start(Scheme::Https, minio));
}

#[test]
#[ignore = "needs DUPLET_SEAWEEDFS, the path of SeaweedFS's binary"]
fn on_seaweedfs_over_tls() {
    check(Server::start(Scheme::Https, seaweedfs));
}

#[test]
#[ignore = "needs DUPLET_GARAGE, the path of Garage's binary"]
fn on_garage() {
    let server = Server::start(Scheme::Http, garage);
    configure_garage(&server.setup);
    check(server);
}

#[test]
#[cfg(feature = "serve")]
fn on_duplet_over_tls() {
    check(Server::start(Scheme::Https, duplet));
}

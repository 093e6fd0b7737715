//! Devices with limits that soft-RoCE does not have.

use trunkline_rdma::verbs::Device;

use super::*;
use crate::Transport;
use crate::client::{Client, Options};
use crate::transport::rdma::{completion_entries, pretend};

#[test]
fn on_iwarp_the_completion_queue_is_small_and_still_serves_twenty_connections() {
    const CXGB4_ENTRY_BYTES: usize = 2 * 64;
    let _pretence = pretend(|limits| limits.reads_need_remote_write = true);
    let Some(bench) = Bench::start(Export::memory()) else { return };
    let mut requesters: Vec<_> = (0..20).map(|_| bench.connect()).collect();
    requesters.iter_mut().for_each(|requester| assert_eq!(requester.ping(), 64));

    let mut cxgb4 = Device::all().unwrap()[0].limits().unwrap();
    (cxgb4.reads_need_remote_write, cxgb4.max_completions) = (true, 65_518);
    let bytes = completion_entries(&cxgb4, 65 + 128) * CXGB4_ENTRY_BYTES;
    assert!(bytes <= 512 << 10, "{bytes} contiguous bytes");
}

#[test]
fn a_machine_whose_devices_have_no_reliable_connections_is_told_to_use_tcp() {
    let Some(bench) = Bench::start(Export::memory()) else { return };
    let _pretence = pretend(|limits| limits.has_reliable_connections = false);
    let server = on_loopback(Export::memory()).listen_rdma((bench.address().ip(), 0).into());
    let options = Options { transports: vec![Transport::Rdma], ..Options::default() };
    let client = Client::connect(&format!("{}:/", bench.address()).parse().unwrap(), &options);
    let device = Device::all().unwrap()[0].name();
    for message in [server.start().err().unwrap().to_string(), client.err().unwrap().to_string()] {
        let parts = ["reliable connections", &device, "EFA", "TCP"];
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    }
}

//! RDMA endpoints as trunks of a server.

use super::*;
use crate::Rule;

fn call(requester: &mut Requester, ops: &[Op<'_>]) -> Answer {
    let (_, reply) = requester.exchange(&compound_call(ops), Chunks::default()).unwrap();
    results_of(&reply[4..])
}

#[test]
fn rdma_endpoints_come_and_go_on_reload_and_share_the_state_of_tcp() {
    let Some(ip) = device_address() else { return };
    let export = Export::memory().allow(ip.into());
    let core = core_affinity::get_core_ids().unwrap()[0].id;
    let tcp =
        |export: &Export| Server::builder(export.clone()).cores([core]).listen((ip, 0).into());
    let rig = Rig::built(tcp(&export));
    let (server, peer) = (rig.server(), &mut rig.peer());
    let held = peer.lock_new("", "file");
    let (write, mut address) = ([put(&held.file), write(held.lock, 0, CONTENT)], (ip, 0).into());
    for _ in 0..2 {
        server.reload(tcp(&export).listen_rdma(address)).unwrap();
        address = server.rdma_addresses()[0];
        let mut requester = Requester::connect(address, LINUX).unwrap();
        call(&mut requester, &write).ok();
        // RFC 8587 §5.2.3: a location says nothing of transports.
        assert_eq!(peer.locations(""), ["/", &format!("{ip}:/")]);
        server.reload(tcp(&export)).unwrap();
        call(&mut requester, &write).ok();
        eventually(&[Status::Delay], || {
            Requester::connect(address, LINUX).err().ok_or(Status::Delay)
        });
    }

    let strict = export.rule(Rule { privileged_ports: true, ..Rule::default() });
    server.reload(tcp(&strict).listen_rdma(address)).unwrap();
    call(&mut Requester::connect(address, LINUX).unwrap(), &write).ok();
    assert_eq!(peer.call(&write[..1]).status, Status::Access);
}

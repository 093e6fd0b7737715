//! SETCLIENTID and its confirm, case by case (RFC 7931 §8.4.5, RFC 7530 §16.34.5).

use super::*;

fn stranger(now: u64) -> Actor {
    Actor { principal: Principal::Uid(UID + 1), ..at(now) }
}

#[test]
fn an_unconfirmed_clientid_is_of_no_use() {
    let fx = Fixture::new();
    let ticket = fx.offer(at(0), "a", 1).unwrap();
    assert_eq!(fx.open(0, owner(ticket.client, "o"), "f", both()), Err(Status::StaleClientId));
    let wrong = ClientTicket { confirm: [0; 8], ..ticket };
    assert_eq!(fx.table.confirm_client(at(0), wrong), Err(Status::StaleClientId));
    assert_eq!(fx.table.confirm_client(stranger(0), ticket), Err(Status::ClidInUse));
    assert_eq!(fx.table.confirm_client(at(0), ticket).map(drop), Ok(()));
    assert_eq!(fx.table.confirm_client(at(0), ticket).map(drop), Ok(()));
}

#[test]
fn a_second_offer_replaces_the_unconfirmed_one() {
    let fx = Fixture::new();
    let (first, second) = (fx.offer(at(0), "a", 1).unwrap(), fx.offer(at(0), "a", 1).unwrap());
    assert!(first.client != second.client && first.confirm != second.confirm);
    assert_eq!(fx.table.confirm_client(at(0), first), Err(Status::StaleClientId));
    assert_eq!(fx.table.confirm_client(at(0), second).map(drop), Ok(()));
    assert_eq!(fx.table.clients.len(), 1);
}

#[test]
fn a_callback_update_keeps_the_clientid_and_its_state() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let open = fx.open(0, owner(client, "o"), "f", both()).unwrap();
    let dropped = fx.offer(at(0), "a", 1).unwrap();
    assert_eq!(fx.client(0, "a", 1), client);
    assert_eq!(fx.table.confirm_client(at(0), dropped), Err(Status::StaleClientId));
    assert_eq!(fx.write(0, "f", open), Ok(Grant::Opener));
    fx.assert_drains();
}

#[test]
fn a_reboot_frees_the_old_state_at_the_confirm_and_not_before() {
    let fx = Fixture::new();
    let old = fx.client(0, "a", 1);
    let open = fx.open(0, owner(old, "o"), "f", alone()).unwrap();
    let ticket = fx.offer(at(0), "a", 2).unwrap();
    assert_eq!(fx.write(0, "f", open), Ok(Grant::Opener));
    fx.table.confirm_client(at(0), ticket).unwrap();
    assert_eq!(fx.write(0, "f", open), Err(Status::Expired));
    assert!(fx.open(0, owner(ticket.client, "o"), "f", alone()).is_ok());
    fx.assert_drains();
}

#[test]
fn a_name_is_in_use_only_while_it_has_state_and_a_live_lease() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let early = fx.offer(stranger(0), "a", 1).unwrap();
    assert_ne!(early.client, client);
    fx.open(0, owner(client, "o"), "f", both()).unwrap();
    assert_eq!(fx.table.confirm_client(stranger(0), early), Err(Status::ClidInUse));
    let Err(SetClientIdError::InUse(holder)) = fx.offer(stranger(LEASE), "a", 1) else {
        panic!("not refused")
    };
    assert_eq!(holder.address().address.0, b"192.0.2.9.3.4");
    let late = fx.offer(stranger(LEASE + 1), "a", 1).unwrap();
    assert_ne!(late.client, client);
    assert_eq!(fx.table.confirm_client(stranger(LEASE + 1), late).map(drop), Ok(()));
    fx.assert_drains();
}

#[test]
fn ids_from_another_boot_are_stale_though_their_numbers_are_in_use_again() {
    let [before, after] =
        [1, 2].map(|boot| Fixture::with(Settings { issuer: Issuer(boot), ..Fixture::SETTINGS }));
    let (old, new) = (before.client(0, "a", 1), after.client(0, "b", 1));
    let old_open = before.open(0, owner(old, "o"), "f", both()).unwrap();
    after.open(0, owner(new, "o"), "f", both()).unwrap();
    assert_eq!(after.table.renew(at(0), old), Err(Status::StaleClientId));
    assert_eq!(after.write(0, "f", old_open), Err(Status::StaleStateId));
}

#[test]
fn only_the_clients_principal_and_its_openers_may_renew() {
    let fx = Fixture::new();
    let ticket = fx.offer(stranger(0), "a", 1).unwrap();
    fx.table.confirm_client(stranger(0), ticket).unwrap();
    assert_eq!(fx.table.renew(stranger(0), ticket.client), Ok(()));
    assert_eq!(fx.table.renew(at(0), ticket.client), Err(Status::Access));
    fx.open(0, owner(ticket.client, "o"), "f", both()).unwrap();
    assert_eq!(fx.table.renew(at(0), ticket.client), Ok(()));
    fx.assert_drains();
}

#[test]
fn a_flood_of_offers_is_bounded_and_clears_in_seconds() {
    let fx = Fixture::new();
    let client = fx.client(0, "a", 1);
    let taken = (0..1000).filter(|n| fx.offer(at(0), &n.to_string(), 1).is_ok()).count();
    assert_eq!(taken + 1, Fixture::SETTINGS.max_clients / 2);
    let from = |host: usize| Actor { peer: ([192, 0, 3, host as u8], 700).into(), ..at(0) };
    let taken = (0..1000).filter(|&n| fx.offer(from(n), &format!("other {n}"), 1).is_ok()).count();
    assert_eq!(taken, Fixture::SETTINGS.max_clients / 2);
    fx.table.sweep(Millis(3000), drop);
    assert!(fx.offer(at(3000), "b", 1).is_ok());
    assert_eq!(fx.table.renew(at(3000), client), Ok(()));
}

#[test]
fn a_further_boot_replaces_the_unconfirmed_one_and_spares_the_confirmed() {
    let fx = Fixture::new();
    let open = fx.open(0, owner(fx.client(0, "a", 1), "o"), "f", both()).unwrap();
    let [second, third] = [2, 3].map(|boot| fx.offer(at(0), "a", boot).unwrap());
    assert_eq!(fx.table.confirm_client(at(0), second), Err(Status::StaleClientId));
    assert_eq!(fx.write(0, "f", open), Ok(Grant::Opener));
    fx.table.confirm_client(at(0), third).unwrap();
    assert_eq!(fx.write(0, "f", open), Err(Status::Expired));
}

#[test]
fn another_principal_takes_a_name_that_holds_nothing() {
    let fx = Fixture::new();
    let first = fx.client(0, "a", 1);
    fx.table.confirm_client(stranger(0), fx.offer(stranger(0), "a", 1).unwrap()).unwrap();
    assert_eq!(fx.table.renew(at(0), first), Err(Status::Expired));
}

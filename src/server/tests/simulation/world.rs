//! Two servers, their clients, and the network between.

use super::checks::{self, SetTimes};
use super::client::{Call, Client, Role};
use super::disk::Disk;
use super::node::{Node, Records};
use super::{Census, Dice, LEASE_MILLIS, Plant};
use crate::backend::Kind;
use crate::namespace::{FileHandle, Presence};
use crate::offline::IDENTITY;
use crate::state::planted::Fault;
use crate::state::{Arrival, Departure, KeptReply, Millis};

const MAX_CLIENTS: usize = 5;
const STEPS: usize = 300;
/// A run takes one of these for all clients but the first, which writes.
const ROLE_MIXES: [&[Role]; 5] = [
    &[Role::Writer],
    &[Role::Writer, Role::Reader, Role::Observer],
    &[Role::Reader],
    &[Role::Observer],
    &[Role::Observer],
];

#[derive(Clone)]
enum Message {
    Call(Call),
    Reply(Vec<u8>),
}

struct Packet {
    due: u64,
    client: usize,
    message: Message,
}

pub struct World {
    dice: Dice,
    plant: Option<Plant>,
    now: u64,
    disk: Disk,
    nodes: Vec<Node>,
    /// The one that has the export.
    owner: usize,
    boots: u32,
    clients: Vec<Client>,
    /// Until when each client is cut off.
    partitions: [u64; MAX_CLIENTS],
    packets: Vec<Packet>,
    /// One packet in this many is lost, one is late, and one comes twice.
    reliability: u64,
    times: SetTimes,
    census: Census,
}

impl World {
    pub fn run(seed: u64, plant: Option<Plant>) -> Census {
        Fault::plant(if let Some(Plant::Rule(fault)) = plant { Some(fault) } else { None });
        let mut dice = Dice(seed);
        let disk = Disk::new(Dice(!seed), plant != Some(Plant::SyncDoesNothing));
        let handle = |kind, id| FileHandle::sign(&IDENTITY, kind, id).as_bytes().to_vec();
        let (root, files) =
            (disk.backend.root(), disk.files.each_ref().map(|id| handle(Kind::File, id)));
        let roles = dice.pick(&ROLE_MIXES);
        let clients = (0..2 + dice.below(MAX_CLIENTS as u64 - 1) as usize)
            .map(|index| {
                let role = if index == 0 { Role::Writer } else { dice.pick(roles) };
                Client::new(index, role, handle(Kind::Directory, &root), files.clone(), &mut dice)
            })
            .collect();
        let (reliability, (nodes, partitions, packets, times, census)) =
            (5 + dice.below(40), Default::default());
        let mut world = Self {
            dice,
            plant,
            now: 1 << 20,
            disk,
            nodes,
            owner: 0,
            boots: 0,
            clients,
            partitions,
            packets,
            reliability,
            times,
            census,
        };
        world.nodes = (0..2).map(|side| world.boot(side, Records::new())).collect();
        let calmness = world.dice.pick(&[150, 150, 600]);
        for _ in 0..STEPS {
            match world.dice.below(calmness) {
                0 | 1 => world.restart(),
                2..5 => world.migrate(),
                5..8 => {
                    let client = world.dice.below(world.clients.len() as u64) as usize;
                    world.partitions[client] = world.now + world.dice.below(3 * LEASE_MILLIS)
                }
                _ => world.step(),
            }
        }
        world
            .census
            .extend(Some(("storage error", world.disk.errors())).filter(|(_, count)| *count > 0));
        for (what, count) in world.clients.into_iter().flat_map(|client| client.census) {
            *world.census.entry(what).or_default() += count;
        }
        world.nodes.into_iter().for_each(Node::assert_drains);
        world.census
    }

    fn count(&mut self, what: &'static str) {
        *self.census.entry(what).or_default() += 1;
    }

    fn boot(&mut self, side: usize, records: Records) -> Node {
        self.boots += 1;
        let lease_millis =
            if self.plant == Some(Plant::ShortLease) { LEASE_MILLIS / 2 } else { LEASE_MILLIS };
        let node = Node::boot(self.boots, lease_millis, records, Millis(self.now));
        let presence = if side == self.owner { Presence::Present } else { Presence::Moved };
        node.publish(&self.disk, presence, self.dice.below(u64::MAX));
        node
    }

    /// After a power cut. Its connections are gone, with what was on them.
    fn restart(&mut self) {
        let side = self.dice.below(2) as usize;
        let mut records = std::mem::take(&mut self.nodes[side].records);
        records.retain(|_, _| self.plant != Some(Plant::RestartForgetsRecords));
        if side == self.owner {
            self.disk.cut_power();
            self.count("restart");
        }
        self.packets
            .retain(|it| !matches!(&it.message, Message::Call(call) if call.server == side));
        self.nodes[side] = self.boot(side, records);
    }

    /// The state is copied while the clients go on, and then what has changed.
    fn migrate(&mut self) {
        let (from, to) = (self.owner, 1 - self.owner);
        if self.nodes[from].volume.check_grace_is_over().is_err() {
            return;
        }
        let [source, destination] = [from, to].map(|side| self.nodes[side].server.shared().clone());
        let mut departure =
            Departure::begin(&source.table, self.nodes[from].volume.clone(), IDENTITY.id.0);
        let mut arrival = Arrival::new(&destination.table, self.nodes[to].volume.clone(), true);
        let mut outcome = Ok(());
        for is_last in [false, true] {
            (0..if is_last { self.dice.below(6) } else { 0 }).for_each(|_| self.step());
            let now = Millis(self.now);
            let image = departure.image(is_last, now).unwrap();
            if !is_last || self.plant != Some(Plant::MoveForgetsLastChanges) {
                outcome = outcome.and_then(|()| arrival.take_in(&image, now, now));
            }
            destination.table.learn_issuers(&image);
        }
        let now = Millis(self.now);
        while arrival.enrol().is_err() {
            self.nodes[to].settle(now, true);
        }
        let Ok(recalled) = outcome.and_then(|()| arrival.commit(now)) else {
            self.count("move called off");
            return self.nodes[to].let_go(now);
        };
        source.replies.for_each_on(
            IDENTITY.id.0,
            &mut Default::default(),
            now,
            |key, age, kept| {
                let copy = KeptReply {
                    bytes: kept.bytes.clone(),
                    payloads: kept.payloads.clone(),
                    ..*kept
                };
                destination.replies.adopt(
                    &mut self.nodes[to].replies,
                    key,
                    Millis(now.0 - age),
                    copy,
                );
            },
        );
        self.disk.flush();
        self.nodes[to].volume.expect_clients(now);
        recalled.iter().for_each(|held| {
            destination.table.recall(held, now, |held| destination.post.recall(held));
        });
        self.nodes[from].let_go(now);
        self.nodes[from].publish(&self.disk, Presence::Moved, 0);
        self.nodes[to].publish(&self.disk, Presence::Present, self.dice.below(u64::MAX));
        self.owner = to;
        self.count("move");
    }

    fn post(&mut self, client: usize, message: Message) {
        let fate = self.dice.below(self.reliability);
        let late = self.now + self.dice.below(2 * LEASE_MILLIS);
        let dues: &[u64] = match fate {
            _ if self.partitions[client] > self.now => &[],
            0 => &[],
            1 => &[late],
            2 => &[self.now, late],
            _ => &[self.now],
        };
        self.packets.extend(dues.iter().map(|&due| Packet {
            due,
            client,
            message: message.clone(),
        }));
    }

    fn step(&mut self) {
        self.now += self.dice.below(300);
        let now = Millis(self.now);
        for index in 0..self.clients.len() {
            if let Some(call) = self.clients[index].speak(&mut self.dice, self.now) {
                self.post(index, Message::Call(call));
            }
        }
        self.check();
        loop {
            let due: Vec<_> =
                (0..self.packets.len()).filter(|&at| self.packets[at].due <= self.now).collect();
            let Some(&at) = due.get(self.dice.below(due.len().max(1) as u64) as usize) else {
                break;
            };
            let Packet { client, message, .. } = self.packets.swap_remove(at);
            match message {
                Message::Call(call) => self.deliver(client, call),
                Message::Reply(bytes) => {
                    self.clients[client].hear(&bytes, self.now);
                    self.check();
                }
            }
        }
        for side in 0..2 {
            let shared = self.nodes[side].server.shared();
            shared.table.sweep(now, |held| shared.post.recall(held));
            self.call_back(side);
            self.nodes[side].settle(now, !self.dice.one_in(20));
        }
    }

    fn is_reachable(&mut self, client: usize) -> bool {
        self.partitions[client] <= self.now && !self.dice.one_in(self.reliability)
    }

    fn deliver(&mut self, client: usize, call: Call) {
        let mut views = Vec::new();
        for index in 0..self.clients.len() {
            let file = self.disk.files[self.clients[index].file];
            let view = self.clients[index].view().filter(|_| self.is_reachable(index));
            views.extend(view.map(|(holder, view)| (holder, file, view)));
        }
        let node = &self.nodes[call.server];
        let (reply, has_asked) = node.answer(client as u8, Millis(self.now), call.bytes, views);
        if has_asked {
            self.count("CB_GETATTR");
        }
        self.times.check(&self.disk, &self.clients, call.writes);
        self.post(client, Message::Reply(reply));
        self.call_back(call.server);
    }

    fn call_back(&mut self, side: usize) {
        let shared = self.nodes[side].server.shared().clone();
        let mut recalls = shared.post.take_recalls();
        let views = if recalls.is_empty() {
            Vec::new()
        } else {
            shared.table.client_views(Millis(self.now))
        };
        let holder =
            |id| views.iter().find(|view| view.id == id).map(|view| usize::from(view.name[0]));
        let files = self.disk.files;
        recalls
            .sort_by_key(|held| (holder(held.client()), held.file().object == files[0].as_bytes()));
        for held in recalls {
            let stateid = shared.table.stateid_to_recall(&held);
            let Some((index, stateid)) = holder(held.client()).zip(stateid) else { continue };
            let arrives = self.is_reachable(index);
            held.note_recall_outcome(self.clients[index].note_recall(stateid, self.now, arrives));
            self.count("recall");
        }
    }

    fn check(&mut self) {
        checks::stable_writes(&self.disk, &self.clients);
        checks::beliefs(&mut self.clients, self.now);
    }
}

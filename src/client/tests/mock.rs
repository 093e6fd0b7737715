//! Servers on loopback that misbehave to order.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use crate::client::connection::random;
use crate::client::{Client, Options, Status, Target};
use crate::proto::*;
use crate::rpc::{self, Call, Fragment};
use crate::xdr::{Bounded, Decoder, Encoder, Xdr};

pub const OPEN_ID: StateId = StateId { seqid: 1, other: [1; 12] };
pub const LOCK_ID: StateId = StateId { seqid: 1, other: [2; 12] };
pub const MAX_IO_BYTES: u64 = 256 << 10;
const UNCHANGED: ChangeInfo = ChangeInfo { atomic: true, before: 0, after: 0 };

/// The next call, which the client always sends in one fragment.
pub fn read_call(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut mark = [0; 4];
    stream.read_exact(&mut mark).ok()?;
    let mut call = vec![0; Fragment::from_mark(mark).len];
    stream.read_exact(&mut call).ok()?;
    Some(call)
}

pub fn xid_of(call: &[u8]) -> u32 {
    Decoder::new(call).get().unwrap()
}

pub fn record(body: &[u8]) -> Vec<u8> {
    [&Fragment::whole(body.len()).to_be_bytes(), body].concat()
}

pub fn encoded<'a>(value: &impl Xdr<'a>) -> Vec<u8> {
    let mut out = Encoder::default();
    out.put(value);
    out.as_bytes().to_vec()
}

/// A COMPOUND reply without its record mark.
pub fn reply(xid: u32, results: &[(OpCode, Answer)]) -> Vec<u8> {
    let status = results.iter().find_map(|(_, answer)| answer.clone().err()).unwrap_or(Status::Ok);
    let mut out = Encoder::default();
    out.put(&rpc::Reply { xid, outcome: Ok(()) });
    out.put(&CompoundReplyHeader { status, tag: Bounded(&[]), count: results.len() as u32 });
    for (code, answer) in results {
        out.put(code);
        out.put(answer.as_ref().err().unwrap_or(&Status::Ok));
        out.raw(answer.as_deref().unwrap_or_default());
    }
    out.as_bytes().to_vec()
}

/// An operation's encoded result.
pub type Answer = Result<Vec<u8>, Status>;

pub fn opened(flags: u32, delegation: Delegation<'_>) -> Answer {
    let attributes_set = Bitmap::EMPTY;
    Ok(encoded(&OpenOk { stateid: OPEN_ID, dir: UNCHANGED, flags, attributes_set, delegation }))
}

pub fn written(count: usize, verifier: Verifier) -> Answer {
    Ok(encoded(&WriteOk { count: count as u32, committed: Stability::Unstable, verifier }))
}

/// A server whose handles all name the same data, and which has one list of names.
pub struct Mock {
    pub address: SocketAddr,
    store: Arc<Mutex<Store>>,
    closing: Arc<AtomicBool>,
}

type Fault = Box<dyn FnMut(&Op<'_>) -> Option<Answer> + Send>;

pub struct Store {
    pub client: ClientId,
    /// Each an entry's host. All have the root as their path.
    pub locations: Vec<String>,
    /// Its one file system has left.
    pub is_absent: bool,
    /// RENEW says so, until it follows a request for the locations.
    pub has_lease_moved: bool,
    /// The operations of each call, as `Debug` prints them, with its xid.
    pub calls: Vec<(u32, String)>,
    /// Is in every confirm verifier that it issues.
    secret: u32,
    fault: Fault,
    data: Vec<u8>,
    files: Vec<Vec<u8>>,
    dirs: Vec<Vec<u8>>,
    log: Vec<(OpCode, Option<u32>)>,
}

impl Mock {
    /// `fault` may answer an operation in the server's place.
    pub fn start(fault: impl FnMut(&Op<'_>) -> Option<Answer> + Send + 'static) -> Self {
        Self::start_on("127.0.0.1", fault)
    }

    pub fn start_on(
        ip: &str,
        fault: impl FnMut(&Op<'_>) -> Option<Answer> + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind((ip, 0)).unwrap();
        let fault = Box::new(fault);
        let store = Store {
            client: ClientId(1),
            locations: vec![],
            is_absent: false,
            has_lease_moved: false,
            calls: vec![],
            secret: random() as u32,
            fault,
            data: vec![],
            files: vec![],
            dirs: vec![],
            log: vec![],
        };
        let mock = Self {
            address: listener.local_addr().unwrap(),
            store: Arc::new(Mutex::new(store)),
            closing: Arc::default(),
        };
        let (store, closing) = (mock.store.clone(), mock.closing.clone());
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !closing.load(Ordering::SeqCst)) {
                let (mut stream, store) = (stream.unwrap(), store.clone());
                stream.set_nodelay(true).unwrap();
                thread::spawn(move || {
                    while let Some(call) = read_call(&mut stream) {
                        let reply = store.lock().unwrap().compound(&call);
                        stream.write_all(&record(&reply)).ok();
                    }
                });
            }
        });
        mock
    }

    pub fn target(&self) -> Target {
        format!("{}:/", self.address).parse().unwrap()
    }

    /// Its universal address.
    pub fn entry(&self) -> String {
        let [high, low] = self.address.port().to_be_bytes();
        format!("{}.{high}.{low}", self.address.ip())
    }

    pub fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock().unwrap()
    }

    /// The calls whose operations, as `Debug` prints them, hold all of `parts`.
    pub fn calls_with(&self, parts: &[&str]) -> Vec<(u32, String)> {
        let has_all = |call: &&(u32, String)| parts.iter().all(|part| call.1.contains(part));
        self.store().calls.iter().filter(has_all).cloned().collect()
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.target(), &Options::default()).unwrap()
    }

    pub fn count(&self, code: OpCode) -> usize {
        self.store.lock().unwrap().log.iter().filter(|(seen, _)| *seen == code).count()
    }

    /// The operations that carried an open-owner's seqid.
    pub fn seqids(&self) -> Vec<(OpCode, u32)> {
        let log = &self.store.lock().unwrap().log;
        log.iter().filter_map(|(code, seqid)| Some((*code, (*seqid)?))).collect()
    }

    pub fn names_left(&self) -> usize {
        let store = self.store.lock().unwrap();
        store.files.len() + store.dirs.len()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.closing.store(true, Ordering::SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

impl Store {
    fn compound(&mut self, call: &[u8]) -> Vec<u8> {
        let mut input = Decoder::new(call);
        let xid = Call::decode(&mut input).unwrap().xid;
        let (mut results, mut text) = (Vec::new(), String::new());
        for _ in 0..input.get::<CompoundHeader<'_>>().unwrap().count {
            let op = Op::decode(input.get().unwrap(), &mut input).unwrap();
            let seqid = match op {
                Op::Open(OpenArgs { seqid, .. })
                | Op::OpenConfirm(OpenConfirmArgs { seqid, .. })
                | Op::Close(CloseArgs { seqid, .. }) => Some(seqid),
                _ => None,
            };
            self.log.push((op.code(), seqid));
            text += &match op {
                Op::Write(args) => format!("Write({}) ", args.offset),
                Op::GetAttr(wanted) if wanted.contains(Attr::FsLocations) => "Locations ".into(),
                _ => format!("{op:?} "),
            };
            self.has_lease_moved &= !text.contains("Locations Renew");
            results.push((op.code(), (self.fault)(&op).unwrap_or_else(|| self.run(&op))));
            if results.last().unwrap().1.is_err() {
                break;
            }
        }
        self.calls.push((xid, text));
        reply(xid, &results)
    }

    fn run(&mut self, op: &Op<'_>) -> Answer {
        Ok(match op {
            Op::SetClientId(_) => {
                let confirm = (u64::from(self.secret) << 32 | self.log.len() as u64).to_be_bytes();
                encoded(&ClientTicket { client: self.client, confirm })
            }
            Op::SetClientIdConfirm(ticket) if ticket.confirm[..4] != self.secret.to_be_bytes() => {
                return Err(Status::StaleClientId);
            }
            Op::Renew(_) if self.has_lease_moved => return Err(Status::LeaseMoved),
            Op::PutFh(_) | Op::PutRootFh | Op::Renew(_) | Op::SetClientIdConfirm(_) => Vec::new(),
            Op::GetAttr(wanted) if wanted.contains(Attr::FsLocations) => {
                let entry =
                    |host: &String| [encoded(&1u32), encoded(&host.as_bytes()), encoded(&0u32)];
                let head = [encoded(&0u32), encoded(&(self.locations.len() as u32))];
                let parts = head.into_iter().chain(self.locations.iter().flat_map(entry));
                let values: Vec<u8> = parts.flatten().collect();
                encoded(&Fattr { mask: Bitmap::of(&[Attr::FsLocations]), values: &values })
            }
            _ if self.is_absent => return Err(Status::Moved),
            Op::GetFh => encoded(&&b"handle"[..]),
            Op::Lock(_) | Op::Unlock(_) => encoded(&LOCK_ID),
            Op::GetAttr(_) => {
                let values = AttrValues {
                    size: Some(self.data.len() as u64),
                    lease_time: Some(1),
                    max_read: Some(MAX_IO_BYTES),
                    max_write: Some(MAX_IO_BYTES),
                    ..AttrValues::default()
                };
                encoded(&values.to_fattr(&mut Encoder::default()))
            }
            Op::Create(args) => {
                self.dirs.push(args.name.into());
                encoded(&CreateOk { dir: UNCHANGED, attributes_set: Bitmap::EMPTY })
            }
            Op::Open(args) => {
                if let (Some(_), OpenClaim::Null(name)) = (args.create, args.claim) {
                    self.files.push(name.into());
                }
                opened(0, Delegation::None)?
            }
            Op::OpenConfirm(_) | Op::Close(_) => encoded(&OPEN_ID),
            Op::Remove(name) => {
                self.files.retain(|file| file != name);
                self.dirs.retain(|dir| dir != name);
                encoded(&UNCHANGED)
            }
            Op::ReadDir(_) => {
                let attributes = Fattr { mask: Bitmap::EMPTY, values: &[] };
                let entry = |name| encoded(&Some(DirEntry { cookie: 3, name, attributes }));
                let entries = self.files.iter().flat_map(|name| entry(name)).collect();
                [vec![0; 8], entries, encoded(&false), encoded(&true)].concat()
            }
            Op::Read(ReadArgs { offset, count, .. }) => {
                let data = &self.data[*offset as usize..][..*count as usize];
                encoded(&ReadOk { eof: false, data })
            }
            Op::Write(WriteArgs { offset, data, .. }) => {
                let range = *offset as usize..*offset as usize + data.len();
                self.data.extend(vec![0; range.end.saturating_sub(self.data.len())]);
                self.data[range].copy_from_slice(data);
                written(data.len(), [0; 8])?
            }
            Op::Commit(_) => vec![0; 8],
            _ => Vec::new(),
        })
    }
}

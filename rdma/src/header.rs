//! The header at the start of each message (RFC 8166 §4).

/// The version of the protocol that is spoken here.
pub const VERSION: u32 = 1;

const MSG: u32 = 0;
const NOMSG: u32 = 1;
const DONE: u32 = 3;
const ERROR: u32 = 4;

const ERR_VERS: u32 = 1;
const ERR_CHUNK: u32 = 2;

/// Four fixed words and three empty lists.
const MIN_HEADER_BYTES: usize = 28;

/// A piece of the requester's memory (§3.4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// The remote key.
    pub key: u32,
    /// The length in bytes.
    pub len: u32,
    /// The address, under that key.
    pub offset: u64,
}

/// A segment of a read chunk (§3.4.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadSegment {
    /// Where its chunk belongs in the whole call.
    pub position: u32,
    /// Where it is.
    pub segment: Segment,
}

/// A write chunk, or the reply chunk (§3.4.6).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chunk(pub Vec<Segment>);

impl Chunk {
    /// The sum of the segments' lengths.
    pub fn bytes(&self) -> usize {
        self.0.iter().fold(0, |sum, segment| sum.saturating_add(segment.len as usize))
    }

    /// The segments that are not empty, each with the number of bytes before it.
    pub fn parts(&self) -> impl Iterator<Item = (usize, Segment)> {
        let mut next = 0;
        let filled = self.0.iter().filter(|segment| segment.len > 0);
        filled.map(move |&segment| {
            next += segment.len as usize;
            (next - segment.len as usize, segment)
        })
    }
}

/// The three chunk lists (§4.3).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chunks {
    /// Parts of the call, for the responder to fetch.
    pub reads: Vec<ReadSegment>,
    /// Room for the reply's bulk items, one chunk for each.
    pub writes: Vec<Chunk>,
    /// Room for a reply that is too long to be sent inline.
    pub reply: Option<Chunk>,
}

impl Chunks {
    /// The remote key, if all segments have the same. That is the one to invalidate.
    pub fn only_key(&self) -> Option<u32> {
        let offered = self.writes.iter().chain(&self.reply).flat_map(|chunk| &chunk.0);
        let mut keys =
            self.reads.iter().map(|read| &read.segment).chain(offered).map(|segment| segment.key);
        keys.next().filter(|&first| keys.all(|key| key == first))
    }
}

/// What an RDMA_ERROR reports (§4.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The versions that the responder speaks.
    #[expect(missing_docs, reason = "an inclusive range")]
    Version { low: u32, high: u32 },
    /// A header that cannot be parsed, or chunks that cannot be used.
    Chunk,
}

/// Where the RPC message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// RDMA_MSG: behind the header.
    Inline,
    /// RDMA_NOMSG: in the read chunk at position zero, or in the reply chunk.
    Long,
    /// RDMA_ERROR: there is none.
    Error(Fault),
}

/// A message's header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The RPC message's.
    pub xid: u32,
    /// [`VERSION`], except in the answer to a call of another version.
    pub version: u32,
    /// Asked for in a call; granted in a reply.
    pub credits: u32,
    /// Where the RPC message is.
    pub form: Form,
    /// Empty in an error.
    pub chunks: Chunks,
}

/// Why a message has no usable header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// It is to be dropped in silence (§4.5 and §4.6.2).
    Discard,
    /// A responder answers with this [`Header::error`]; a requester drops it.
    #[expect(missing_docs, reason = "as in the header")]
    Faulty { xid: u32, version: u32, fault: Fault },
}

/// The words of a message. Each list item is paid for in input, which bounds what is allocated.
struct Words<'a>(&'a [u8]);

impl Words<'_> {
    fn next(&mut self) -> Option<u32> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u32::from_be_bytes(*word))
    }

    fn has_more(&mut self) -> Option<bool> {
        self.next().filter(|&word| word <= 1).map(|word| word == 1)
    }

    fn segment(&mut self) -> Option<Segment> {
        let (key, len) = (self.next()?, self.next()?);
        let offset = u64::from(self.next()?) << 32 | u64::from(self.next()?);
        offset.checked_add(len.into()).map(|_| Segment { key, len, offset })
    }

    fn chunk(&mut self) -> Option<Chunk> {
        let mut segments = Vec::new();
        for _ in 0..self.next()? {
            segments.push(self.segment()?);
        }
        Some(Chunk(segments))
    }

    fn chunks(&mut self) -> Option<Chunks> {
        let mut chunks = Chunks::default();
        while self.has_more()? {
            chunks.reads.push(ReadSegment { position: self.next()?, segment: self.segment()? });
        }
        while self.has_more()? {
            chunks.writes.push(self.chunk()?);
        }
        if self.has_more()? {
            chunks.reply = Some(self.chunk()?);
        }
        Some(chunks)
    }

    fn fault(&mut self) -> Option<Fault> {
        match self.next()? {
            ERR_VERS => Some(Fault::Version { low: self.next()?, high: self.next()? }),
            ERR_CHUNK => Some(Fault::Chunk),
            _ => None,
        }
    }
}

impl Header {
    /// An RDMA_ERROR for the call with this xid and version.
    pub fn error(xid: u32, version: u32, credits: u32, fault: Fault) -> Self {
        Self { xid, version, credits, form: Form::Error(fault), chunks: Chunks::default() }
    }

    /// Splits a message into its header and what follows.
    pub fn decode(message: &[u8]) -> Result<(Self, &[u8]), Unreadable> {
        let mut words = Words(message);
        let mut fixed = || words.next().ok_or(Unreadable::Discard);
        let (xid, version, credits, procedure) = (fixed()?, fixed()?, fixed()?, fixed()?);
        let faulty = |fault| Unreadable::Faulty { xid, version, fault };
        let form = match procedure {
            // These alone may be shorter than the least header, and echo any version.
            ERROR => {
                let fault = words.fault().ok_or(Unreadable::Discard)?;
                return Ok((Self::error(xid, version, credits, fault), &[]));
            }
            _ if message.len() < MIN_HEADER_BYTES => return Err(Unreadable::Discard),
            _ if version != VERSION => {
                return Err(faulty(Fault::Version { low: VERSION, high: VERSION }));
            }
            MSG => Form::Inline,
            NOMSG => Form::Long,
            DONE => return Err(Unreadable::Discard),
            _ => return Err(faulty(Fault::Chunk)),
        };
        let chunks = words.chunks().ok_or(faulty(Fault::Chunk))?;
        Ok((Self { xid, version, credits, form, chunks }, words.0))
    }

    /// The length of what [`Self::encode`] writes.
    pub fn encoded_bytes(&self) -> usize {
        let mut len = 0;
        self.each_word(&mut |_| len += 4);
        len
    }

    /// Writes the header to the start of `out`, and returns its length.
    ///
    /// # Panics
    ///
    /// If `out` is shorter than [`Self::encoded_bytes`].
    pub fn encode(&self, out: &mut [u8]) -> usize {
        let mut len = 0;
        self.each_word(&mut |word| {
            out[len..len + 4].copy_from_slice(&word.to_be_bytes());
            len += 4;
        });
        len
    }

    fn each_word(&self, word: &mut impl FnMut(u32)) {
        let mut put = |words: &[u32]| words.iter().copied().for_each(&mut *word);
        let words_of = |&Segment { key, len, offset }: &Segment| {
            [key, len, (offset >> 32) as u32, offset as u32]
        };
        put(&[self.xid, self.version, self.credits]);
        match self.form {
            Form::Error(Fault::Version { low, high }) => return put(&[ERROR, ERR_VERS, low, high]),
            Form::Error(Fault::Chunk) => return put(&[ERROR, ERR_CHUNK]),
            Form::Inline => put(&[MSG]),
            Form::Long => put(&[NOMSG]),
        }
        for read in &self.chunks.reads {
            put(&[1, read.position]);
            put(&words_of(&read.segment));
        }
        put(&[0]);
        // The end of the write list, then the reply chunk, which is optional in the same way.
        for item in self.chunks.writes.iter().map(Some).chain([None, self.chunks.reply.as_ref()]) {
            put(&[item.is_some().into()]);
            if let Some(Chunk(segments)) = item {
                put(&[segments.len() as u32]);
                segments.iter().for_each(|segment| put(&words_of(segment)));
            }
        }
    }
}

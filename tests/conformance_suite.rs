//! The conformance suite itself: it names each fault that is put into a sound back end, and lets
//! pass what the trait allows.

use std::ops::ControlFlow;
use std::sync::Mutex;

use trunkline::backend::conformance::{self, Options, Outcome, Report};
use trunkline::backend::{
    Attributes, Backend, Caller, Changes, Context, Created, DirChange, DirEntry, Durability, Error,
    Memory, NewObject, Object, ObjectId, Properties, ReadOutcome, Result, Rights, Usage,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    // Allowed.
    OneUser(u32),
    NeverReadyInline,
    NotInline,
    ShortWrites,
    // Faults.
    CoarseChange,
    DirChangeFromElsewhere,
    PositionsAsCookies,
    FileIdsAsCookies,
    WriteChecksMode,
    StaleIsNotFound,
    ReusesIds,
    WritesThenWouldBlock,
    AlwaysWouldBlock,
    Umask,
    IgnoresGroups,
    EndOnlyOnShortRead,
    SwapsDirChanges,
    EveryCreateWins,
    Panics,
}

struct Quirky {
    inner: Memory,
    quirk: Quirk,
    first_file: Mutex<Option<ObjectId>>,
}

impl Quirky {
    fn enter<'a>(&self, cx: &Context<'a>) -> Result<Context<'a>> {
        let mut cx = *cx;
        match self.quirk {
            Quirk::OneUser(uid) => cx.caller = Caller::new(uid, uid, &[]),
            Quirk::IgnoresGroups => cx.caller.groups = &[],
            Quirk::NeverReadyInline => cx.require_blocking()?,
            Quirk::NotInline => assert!(cx.may_block),
            _ => {}
        }
        Ok(cx)
    }
}

/// The calls that have no quirk of their own.
macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $name(&self, cx: &Context<'_>, $($argument: $type),*) -> Result<$output> {
            self.inner.$name(&self.enter(cx)?, $($argument),*)
        }
    )*};
}

impl Backend for Quirky {
    forward! {
        set_attributes(object: &ObjectId, changes: &Changes) -> ();
        access(object: &ObjectId, wanted: Rights) -> Rights;
        lookup(dir: &ObjectId, name: &[u8]) -> Object;
        parent(dir: &ObjectId) -> ObjectId;
        read_link(link: &ObjectId) -> Vec<u8>;
        link(object: &ObjectId, dir: &ObjectId, name: &[u8]) -> DirChange;
        remove(dir: &ObjectId, name: &[u8]) -> DirChange;
        set_size(file: &ObjectId, size: u64) -> ();
        sync(object: &ObjectId, durability: Durability) -> ();
    }

    fn root(&self) -> ObjectId {
        self.inner.root()
    }

    fn properties(&self) -> Properties {
        let mut properties = self.inner.properties();
        properties.answers_inline = self.quirk != Quirk::NotInline;
        properties
    }

    fn usage(&self, cx: &Context<'_>) -> Result<Usage> {
        match self.quirk {
            Quirk::AlwaysWouldBlock => Err(Error::WouldBlock),
            Quirk::Panics => panic!("on purpose"),
            _ => self.inner.usage(&self.enter(cx)?),
        }
    }

    fn attributes(&self, cx: &Context<'_>, object: &ObjectId) -> Result<Attributes> {
        match (self.quirk, self.inner.attributes(&self.enter(cx)?, object)) {
            (Quirk::StaleIsNotFound, Err(Error::Stale)) => Err(Error::NotFound),
            (Quirk::CoarseChange, Ok(mut attributes)) => {
                attributes.change /= 2;
                Ok(attributes)
            }
            (_, result) => result,
        }
    }

    fn read_dir(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool> {
        if !matches!(self.quirk, Quirk::PositionsAsCookies | Quirk::FileIdsAsCookies) {
            return self.inner.read_dir(&self.enter(cx)?, dir, cookie, details, visit);
        }
        let mut position = 2;
        self.inner.read_dir(cx, dir, 0, true, &mut |mut entry| {
            position += 1;
            entry.cookie = match (self.quirk, entry.details) {
                (Quirk::FileIdsAsCookies, Some(Ok((_, attributes)))) => attributes.file_id + 2,
                _ => position,
            };
            if entry.cookie > cookie { visit(entry) } else { ControlFlow::Continue(()) }
        })
    }

    fn create(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created> {
        let mut initial = *initial;
        if self.quirk == Quirk::Umask {
            initial.mode = initial.mode.map(|mode| mode & !0o022);
        }
        let mut created = match self.inner.create(&self.enter(cx)?, dir, name, new, &initial) {
            Err(Error::Exists) if self.quirk == Quirk::EveryCreateWins => Created {
                id: self.inner.lookup(cx, dir, name)?.id,
                dir: DirChange { before: 0, after: 1, atomic: false },
            },
            result => result?,
        };
        match self.quirk {
            Quirk::DirChangeFromElsewhere => created.dir.after += 1,
            Quirk::ReusesIds if new == NewObject::File => {
                created.id = *self.first_file.lock().unwrap().get_or_insert(created.id);
            }
            _ => {}
        }
        Ok(created)
    }

    fn rename(
        &self,
        cx: &Context<'_>,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Result<(DirChange, DirChange)> {
        let (from, to) =
            self.inner.rename(&self.enter(cx)?, from_dir, from_name, to_dir, to_name)?;
        Ok(if self.quirk == Quirk::SwapsDirChanges { (to, from) } else { (from, to) })
    }

    fn read(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        let mut outcome = self.inner.read(&self.enter(cx)?, file, offset, buffer)?;
        if self.quirk == Quirk::EndOnlyOnShortRead {
            outcome.at_end = outcome.len < buffer.len();
        }
        Ok(outcome)
    }

    fn write(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, data: &[u8]) -> Result<usize> {
        if self.quirk == Quirk::WriteChecksMode && self.access(cx, file, Rights::WRITE)?.is_empty()
        {
            return Err(Error::AccessDenied);
        }
        let len =
            if self.quirk == Quirk::ShortWrites { data.len().div_ceil(2) } else { data.len() };
        let written = self.inner.write(&self.enter(cx)?, file, offset, &data[..len])?;
        if self.quirk == Quirk::WritesThenWouldBlock {
            cx.require_blocking()?;
        }
        Ok(written)
    }
}

fn run(quirk: Quirk, options: Options) -> Report {
    let inner = Memory::with_capacity(10 << 20);
    conformance::run(&Quirky { inner, quirk, first_file: Mutex::new(None) }, options)
}

fn outcomes(report: &Report, name: &str) -> Vec<Outcome> {
    let cases = report.cases().iter().filter(|case| case.name == name);
    cases.map(|case| case.outcome.clone()).collect()
}

#[test]
fn each_fault_fails_its_case_both_ways_with_a_message_that_names_it() {
    let faults = [
        (Quirk::CoarseChange, "many_quick_writes", "change went from"),
        (Quirk::DirChangeFromElsewhere, "dir_change_matches", "the DirChange of a new file"),
        (Quirk::PositionsAsCookies, "every_cookie_after_removals", "is lost"),
        (Quirk::FileIdsAsCookies, "every_cookie_with_hard_links", "is lost"),
        (
            Quirk::WriteChecksMode,
            "created_read_only",
            "write(6 bytes at 0) by uid 1001 gave AccessDenied",
        ),
        (Quirk::StaleIsNotFound, "removed_file_is_stale", "gave NotFound, expected [Stale]"),
        (Quirk::ReusesIds, "ids_are_not_reused", "passed to another object"),
        (Quirk::AlwaysWouldBlock, "usage", "although it may block"),
        (Quirk::Umask, "umask", "mode 0755, expected 0777"),
        (Quirk::IgnoresGroups, "own_groups", "gave NotPermitted [src/backend/conformance/cases/"),
        (Quirk::OneUser(0), "sticky", "expected [NotPermitted, AccessDenied]"),
        (Quirk::EndOnlyOnShortRead, "end_exactly", "10 bytes at 0 of 10"),
        (Quirk::SwapsDirChanges, "source_then_target", "a move out"),
        (Quirk::EveryCreateWins, "one_winner", "winners: got 4"),
        (Quirk::Panics, "usage", "panicked: on purpose"),
    ];
    for (quirk, case, message) in faults {
        let report = run(quirk, Options::each_caller().only(case));
        let named = report.failures().filter(|case| case.to_string().contains(message)).count();
        assert!(!report.passed() && named == 2, "{quirk:?}:\n{report}");
    }
}

#[test]
fn change_before_would_block_fails_only_the_inline_run() {
    let report = run(Quirk::WritesThenWouldBlock, Options::each_caller().only("plain_array"));
    let failures: Vec<_> = report.failures().collect();
    assert!(failures.len() == 1 && failures[0].inline_first, "{report}");
    assert!(report.to_string().contains("WouldBlock after changing something"), "{report}");
}

#[test]
fn short_writes_and_would_block_are_allowed() {
    for quirk in [Quirk::ShortWrites, Quirk::NeverReadyInline] {
        let report = run(quirk, Options::each_caller());
        assert!(report.passed(), "{quirk:?}:\n{report}");
    }
}

#[test]
fn back_end_that_does_not_answer_inline_is_never_asked_to() {
    let report = run(Quirk::NotInline, Options::each_caller().only("rename"));
    assert!(report.passed(), "{report}");
    assert!(report.cases().iter().all(|c| (c.outcome == Outcome::Passed) != c.inline_first));
}

#[test]
fn back_end_with_one_user_is_spared_the_cases_for_several() {
    for uid in [0, 500] {
        let report = run(Quirk::OneUser(uid), Options::one_user(uid, uid));
        assert!(report.passed(), "{report}");
        let sticky = outcomes(&report, "sticky_directory_protects_others_names");
        assert!(matches!(sticky[..], [Outcome::NotApplicable(_), Outcome::NotApplicable(_)]));
        let own = outcomes(&report, "one_user_owns_what_anyone_makes");
        assert_eq!(own, [Outcome::Passed, Outcome::Passed]);
    }
}

#[test]
fn run_that_selects_no_case_does_not_pass() {
    assert!(!run(Quirk::ShortWrites, Options::each_caller().only("no such case")).passed());
}

//! Locks that a core only tries. What they guard is whole between any two statements, so a
//! panic elsewhere does not poison it.

use std::sync::{
    Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, TryLockError,
    TryLockResult,
};

use crate::backend::{Error, Result};

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn read<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn write<T>(lock: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    lock.write().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn lock_if<T>(mutex: &Mutex<T>, may_block: bool) -> Result<MutexGuard<'_, T>> {
    if may_block { Ok(lock(mutex)) } else { tried(mutex.try_lock()) }
}

pub(super) fn read_if<T>(lock: &RwLock<T>, may_block: bool) -> Result<RwLockReadGuard<'_, T>> {
    if may_block { Ok(read(lock)) } else { tried(lock.try_read()) }
}

fn tried<G>(attempt: TryLockResult<G>) -> Result<G> {
    match attempt {
        Ok(guard) => Ok(guard),
        Err(TryLockError::Poisoned(poisoned)) => Ok(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => Err(Error::WouldBlock),
    }
}

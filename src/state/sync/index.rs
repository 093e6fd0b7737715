//! Immutable values under keys that clients choose. An empty value takes no room.

use std::sync::Arc;

use super::{Map, Rcu};

/// A value whose default is the same as having no entry.
pub(crate) trait Vacancy: Clone + Default + Send + Sync + 'static {
    fn is_vacant(&self) -> bool;
}

#[derive(Default)]
pub(crate) struct Index<V>(Map<Arc<[u8]>, Rcu<V>>);

impl<V: Vacancy> Index<V> {
    pub fn busy() -> Self {
        Self(Map::busy())
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// `None` if the value is vacant.
    pub fn read<R>(&self, key: &[u8], read: impl FnOnce(&V) -> R) -> Option<R> {
        self.0.with(key, |_, cell| cell.read(read))?
    }

    pub fn for_each(&self, mut visit: impl FnMut(&V)) {
        self.0.for_each(|cell| cell.read(&mut visit).unwrap_or_default());
    }

    /// Changes a copy of the value and swaps it in, all over again if another thread got in
    /// first. An error from `change` leaves the value as it was.
    pub fn update<R, E>(
        &self,
        key: &Arc<[u8]>,
        mut change: impl FnMut(&mut V) -> Result<R, E>,
    ) -> Result<R, E> {
        let mut next = |mut value: V| {
            let result = change(&mut value)?;
            Ok(((!value.is_vacant()).then_some(value), result))
        };
        loop {
            let mut retired = false;
            let outcome = self.0.with(&**key, |_, cell| {
                cell.update(|value| {
                    next(value.clone()).inspect(|(value, _)| retired = value.is_none())
                })
            });
            // The entry goes after its value. Whoever finds it in between takes it out.
            if retired || matches!(outcome, Some(None)) {
                self.0.remove_if(&**key, |cell| cell.read(|_| ()).is_none());
            }
            match outcome {
                Some(Some(result)) => return result,
                Some(None) => {}
                None => {
                    let (value, result) = next(V::default())?;
                    if value.is_none_or(|value| self.0.insert_new(key.clone(), Rcu::new(value))) {
                        return Ok(result);
                    }
                }
            }
        }
    }
}

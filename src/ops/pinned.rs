//! One core's share in a namespace, with that core's instance of each back end.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use crate::backend::asynchronous::{self, Instance};
use crate::namespace::{Export, Namespace};
use crate::runtime::Core;

/// It is made at its first use.
type LazyInstance = Rc<OnceCell<Rc<dyn Instance>>>;

pub(crate) struct Pinned {
    /// They go before the namespace, so that no core has to close a back end.
    instances: Vec<LazyInstance>,
    pub namespace: Arc<Namespace>,
}

impl Pinned {
    /// A back end keeps the instance that it had `before`.
    pub fn new(namespace: Arc<Namespace>, before: Option<&Self>) -> Rc<Self> {
        let key = |export: &Export| Arc::as_ptr(&export.backend).addr();
        let known: HashMap<_, _> = (before.iter())
            .flat_map(|before| before.namespace.file_systems().map(key).zip(&before.instances))
            .collect();
        let instance = |export| known.get(&key(export)).copied().cloned().unwrap_or_default();
        let instances = namespace.file_systems().map(instance).collect();
        Rc::new(Self { instances, namespace })
    }

    #[inline]
    pub fn instance(&self, export: &Export, core: &Rc<Core>) -> &Rc<dyn Instance> {
        self.instances[self.namespace.index_of(export)].get_or_init(|| {
            asynchronous::instance_of(&export.backend, asynchronous::Core::new(core))
        })
    }
}

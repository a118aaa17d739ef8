//! The routing table that the workers read, and how it is changed without their waiting.
//!
//! There are two copies. Changes go into the one that no worker has, the workers swap pointers,
//! and the same changes then go into the other.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use ldn_api::net::{PortId, Prefix};
use ldn_engine::{RouteChange, Routes};

use crate::lock;
use crate::poll::{Worker, Workers};

pub struct Routing {
    workers: Arc<Workers>,
    /// The copy that no worker has. It equals theirs whenever the lock is free.
    spare: Mutex<Arc<Routes>>,
}

impl Routing {
    /// For workers that each start with `routes`.
    pub fn new(workers: Arc<Workers>, routes: Routes) -> Self {
        Self { workers, spare: Mutex::new(Arc::new(routes)) }
    }

    pub fn port_for(&self, destination: IpAddr) -> Option<PortId> {
        lock(&self.spare).next_hops(destination).first().map(|hop| hop.port)
    }

    /// The neighbour to ask for before packets for `destination` can leave by `port`. Of a prefix
    /// that is on the link itself, nobody knows which hosts will be needed.
    pub fn unresolved(&self, port: PortId, destination: Prefix) -> Option<IpAddr> {
        let first = destination.address();
        let address = lock(&self.spare).unresolved(port, first)?;
        (address != first || destination == first.into()).then_some(address)
    }

    pub fn count(&self) -> usize {
        lock(&self.spare).count()
    }

    pub fn replace(&self, routes: Routes) {
        let copy = Arc::new(routes.clone());
        let mut spare = lock(&self.spare);
        self.swap_in(Arc::new(routes));
        *spare = copy;
    }

    pub fn change(&self, changes: &[RouteChange]) {
        let apply = |routes: &mut Arc<Routes>| {
            let routes = Arc::make_mut(routes);
            changes.iter().for_each(|change| routes.apply(change));
        };
        let mut spare = lock(&self.spare);
        apply(&mut spare);
        *spare = self.swap_in(std::mem::take(&mut spare));
        apply(&mut spare);
    }

    /// Returns the only remaining handle to the workers' old copy.
    fn swap_in(&self, routes: Arc<Routes>) -> Arc<Routes> {
        let swap = move |worker: &mut Worker| {
            let old = worker.engine.set_routes(routes);
            // Packets that waited for a neighbour go on before any later one is read.
            worker.engine.transmit(&mut worker.io);
            old
        };
        self.workers.call_all(swap).swap_remove(0)
    }
}

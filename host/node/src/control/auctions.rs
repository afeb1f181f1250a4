//! Bids to run an actor or a provider.

use std::sync::Arc;

use espalier_protocol::command::Auction;
use espalier_protocol::{includes, link_name_or_default};

use super::{Control, Reply, json};

impl Control {
    pub(super) fn bid_for_actor(&self, auction: Auction) -> Reply {
        auction.actor_ref.as_ref().ok_or("malformed request: actor_ref is missing")?;
        self.bid(auction)
    }

    pub(super) async fn bid_for_provider(self: Arc<Self>, auction: Auction) -> Reply {
        let reference = auction.provider_ref.as_ref().ok_or("malformed request: provider_ref is missing")?;
        let link_name = link_name_or_default(auction.link_name.as_deref().unwrap_or_default()).to_owned();
        let key = self.loader.builtin(reference).map(|builtin| builtin.info.key);
        let Ok(inventory) = self.supervisor.inventory().await else { return Ok(None) };
        let is_running = (inventory.providers.iter()).any(|provider| {
            provider.link_name == link_name
                && (provider.image_ref == *reference || Some(provider.id.as_str()) == key)
        });
        if is_running { Ok(None) } else { self.bid(Auction { link_name: Some(link_name), ..auction }) }
    }

    /// Classic clients would read a negative ack as a bid, so a host that declines is silent.
    fn bid(&self, auction: Auction) -> Reply {
        match includes(&self.identity.labels(), &auction.constraints) {
            true => json(&Auction { host_id: Some(self.identity.id().to_owned()), ..auction }),
            false => Ok(None),
        }
    }
}

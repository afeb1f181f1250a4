//! Which writes an entry stands for.
//!
//! Just after a partition, two servers may both answer a write: the leader stores it, and a former leader says that it
//! conflicts. A writer that believed the second would write again. So each write has an id, and an entry that replaces
//! others carries their ids on, by which a writer can find out what became of its own.

pub(crate) const HEADER: &str = "Espalier-Writes";

/// The ids of the latest writes, newest first. Zero stands for none.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Lineage([u64; 8]);

impl Lineage {
    pub fn read(header: Option<&str>) -> Self {
        let mut ids =
            header.unwrap_or_default().split_whitespace().map_while(|id| u64::from_str_radix(id, 16).ok());
        Self(std::array::from_fn(|_| ids.next().unwrap_or(0)))
    }

    /// The header of the write `id`, which replaces the entry that has this lineage.
    pub fn followed_by(self, id: u64) -> String {
        let ids = [id].into_iter().chain(self.0).take(self.0.len()).filter(|id| *id != 0);
        ids.map(|id| format!("{id:x}")).collect::<Vec<_>>().join(" ")
    }

    /// How many writes have followed `id`, if it is among them.
    pub fn age_of(self, id: u64) -> Option<usize> {
        self.0.iter().position(|known| *known == id)
    }
}

#[test]
fn the_latest_eight_writes_are_known() {
    let lineage =
        (1..=20).fold(Lineage::default(), |lineage, id| Lineage::read(Some(&lineage.followed_by(id))));
    assert_eq!([20, 13, 12].map(|id| lineage.age_of(id)), [Some(0), Some(7), None]);
}

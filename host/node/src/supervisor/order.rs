//! `scale`, `la`, `sa` and `upd` in one form, and what each does to an actor's groups.

use std::collections::BTreeMap;

use espalier_protocol::command::{Adjust, Scale, Update, WARM};
use espalier_protocol::limits::Limit;
use espalier_protocol::program::Variables;
use espalier_protocol::schedule::Assignment;
use espalier_protocol::{StringMap, check_key, includes, is_key};
use espalier_registry::Source;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Amount {
    Set(u32),
    Add(u32),
    Take(u32),
    /// The counts stay, and the code changes.
    Same,
}

/// A request to change an actor's count or code.
#[derive(Debug)]
pub(crate) struct Order {
    /// The actor's key, or empty.
    pub(super) id: String,
    /// Where its module is, or empty.
    pub(super) reference: String,
    pub(super) amount: Amount,
    pub(super) annotations: StringMap,
    pub(super) request_id: Option<String>,
    pub(super) env: Option<Variables>,
    pub(super) assignment: Option<Assignment>,
}

/// The share of an actor's count that was asked for under one set of annotations.
#[derive(Debug, Clone)]
pub(super) struct Group {
    pub instance_id: String,
    pub reference: String,
    pub count: u32,
}

pub(super) type Groups = BTreeMap<StringMap, Group>;

/// What an order did to one group.
#[derive(Debug)]
pub(super) struct Step {
    pub annotations: StringMap,
    pub before: u32,
    pub group: Group,
}

impl Order {
    pub fn scale(command: Scale) -> Result<Self, String> {
        let Scale { actor_id, actor_ref, count, annotations, request_id, env, assignment, .. } = command;
        Self {
            id: actor_id,
            reference: actor_ref,
            amount: Amount::Set(count),
            annotations,
            request_id,
            env,
            assignment,
        }
        .checked()
    }

    pub fn start(Adjust { actor_ref, count, annotations, .. }: Adjust) -> Result<Self, String> {
        Self {
            id: String::new(),
            reference: actor_ref,
            amount: Amount::Add(count.max(1)),
            annotations,
            request_id: None,
            env: None,
            assignment: None,
        }
        .checked()
    }

    pub fn stop(Adjust { actor_ref, count, annotations, .. }: Adjust) -> Result<Self, String> {
        let amount = Amount::Take(if count == 0 { u32::MAX } else { count });
        Self {
            id: String::new(),
            reference: actor_ref,
            amount,
            annotations,
            request_id: None,
            env: None,
            assignment: None,
        }
        .checked()
    }

    pub fn update(Update { actor_id, new_actor_ref, annotations, .. }: Update) -> Result<Self, String> {
        check_key("actor_id", &actor_id, 'M').map_err(|error| error.to_string())?;
        new_actor_ref.parse::<Source>().map_err(|error| format!("new_actor_ref: {error}"))?;
        Self {
            id: actor_id,
            reference: new_actor_ref,
            amount: Amount::Same,
            annotations,
            request_id: None,
            env: None,
            assignment: None,
        }
        .checked()
    }

    fn checked(mut self) -> Result<Self, String> {
        // Classic clients put a key in `actor_ref` for an actor that is running.
        if is_key(&self.reference, 'M') && (self.id.is_empty() || self.id == self.reference) {
            self.id = std::mem::take(&mut self.reference);
        }
        if self.id.is_empty() && self.reference.is_empty() {
            return Err("the request names no actor: give actor_ref, or the actor_id of one that is running"
                .to_owned());
        }
        if !self.id.is_empty() {
            check_key("actor_id", &self.id, 'M').map_err(|error| error.to_string())?;
        }
        match self.reference.parse::<Source>() {
            Ok(_) => {}
            // Stopping by key needs no reference, and a bad one may hold a password that events would repeat.
            Err(_) if !self.id.is_empty() && (self.reference.is_empty() || !self.may_start()) => {
                self.reference.clear()
            }
            Err(error) => return Err(error.to_string()),
        }

        check_request_id(self.request_id.as_deref())?;
        self.env.iter().try_for_each(Variables::check)?;
        Ok(self)
    }

    /// Whether it starts the actor if that is not running.
    pub(super) fn may_start(&self) -> bool {
        matches!(self.amount, Amount::Add(_) | Amount::Set(1..))
    }

    /// Whether it gives other code or values to an actor that has `present`.
    pub(super) fn is_reassignment(&self, present: Option<Assignment>) -> bool {
        self.may_start() && self.assignment.is_some() && self.assignment != present
    }

    /// Whether it would let the actor with `groups` run more calls at once.
    pub(super) fn raises(&self, groups: &Groups) -> bool {
        self.apply(&mut groups.clone(), "").iter().any(|step| step.group.count > step.before)
    }

    /// Changes `groups`. A new group is said to come from `reference`.
    pub(super) fn apply(&self, groups: &mut Groups, reference: &str) -> Vec<Step> {
        let mut steps = Vec::new();
        let mut change = |annotations: &StringMap, group: &mut Group, count: u32| {
            let before = std::mem::replace(&mut group.count, count);
            steps.push(Step { annotations: annotations.clone(), before, group: group.clone() });
        };
        match self.amount {
            Amount::Take(mut left) => {
                for (annotations, group) in
                    groups.iter_mut().filter(|(annotations, _)| includes(annotations, &self.annotations))
                {
                    let taken = group.count.min(left);
                    if taken > 0 {
                        change(annotations, group, group.count - taken);
                    }
                    left -= if left == u32::MAX { 0 } else { taken };
                }
            }
            Amount::Same => return repoint(groups, reference),
            Amount::Set(count) | Amount::Add(count) => {
                let instance_id = uuid::Uuid::new_v4().to_string();
                let new = Group { instance_id, reference: reference.to_owned(), count: 0 };
                let group = groups.entry(self.annotations.clone()).or_insert(new);
                let base = if self.amount == Amount::Add(count) { group.count } else { 0 };
                change(&self.annotations, group, base.saturating_add(count));
            }
        }
        groups.retain(|_, group| group.count > 0);
        steps
    }
}

/// Says of every group that its code now comes from `reference`.
pub(super) fn repoint(groups: &mut Groups, reference: &str) -> Vec<Step> {
    let step = |(annotations, group): (&StringMap, &mut Group)| {
        reference.clone_into(&mut group.reference);
        Step { annotations: annotations.clone(), before: group.count, group: group.clone() }
    };
    groups.iter_mut().map(step).collect()
}

pub(super) fn check_request_id(id: Option<&str>) -> Result<(), String> {
    match id.is_some_and(|id| id.len() > 128) {
        true => Err("request_id is longer than 128 bytes".to_owned()),
        false => Ok(()),
    }
}

pub(super) fn check_annotations(annotations: &StringMap, limit: &Limit) -> Result<(), String> {
    if annotations.get(WARM.0).is_some_and(|value| ![WARM.1, "fresh"].contains(&value.as_str())) {
        return Err(format!("the annotation {} must be {} or fresh", WARM.0, WARM.1));
    }
    let size: usize = annotations.iter().map(|(name, value)| name.len() + value.len() + 6).sum();
    if size > limit.get() {
        return Err(format!("the annotations take {size} bytes, and the limit is {limit}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(orders: &[(Amount, &[(&str, &str)])]) -> Vec<u32> {
        let mut groups = Groups::new();
        for (amount, annotations) in orders {
            let annotations = annotations.iter().map(|(k, v)| (k.to_string(), v.to_string())).collect();
            Order {
                id: String::new(),
                reference: String::new(),
                amount: *amount,
                annotations,
                request_id: None,
                env: None,
                assignment: None,
            }
            .apply(&mut groups, "r");
        }
        groups.values().map(|group| group.count).collect()
    }

    const A: &[(&str, &str)] = &[("app", "a")];
    const A_FAST: &[(&str, &str)] = &[("app", "a"), ("tier", "fast")];
    const B: &[(&str, &str)] = &[("app", "b")];

    #[test]
    fn scale_is_absolute_and_start_adds() {
        assert_eq!(
            counts(&[(Amount::Set(3), A), (Amount::Set(2), A), (Amount::Add(5), A), (Amount::Add(1), B)]),
            [7, 1]
        );
        assert_eq!(counts(&[(Amount::Set(u32::MAX), A), (Amount::Add(1), A)]), [u32::MAX]);
    }

    #[test]
    fn scale_matches_annotations_exactly_and_stop_by_inclusion() {
        let running = [(Amount::Set(u32::MAX), A), (Amount::Set(3), A_FAST), (Amount::Set(4), B)];
        assert_eq!(counts(&[&running[..], &[(Amount::Set(0), A)]].concat()), [3, 4]);
        assert_eq!(counts(&[&running[..], &[(Amount::Take(u32::MAX), A)]].concat()), [4]);
    }

    #[test]
    fn stop_takes_its_count_across_groups() {
        assert_eq!(counts(&[(Amount::Set(2), A), (Amount::Set(4), B), (Amount::Take(3), &[])]), [3]);
    }
}

// The page of links.

import { deleteLink, putLink } from './actions.js';
import { h } from './dom.js';
import { badge, button, chips, empty, heading, listing, matches, nodeLink, table } from './parts.js';

/** @typedef {import('./graph.js').Lattice} Lattice */

/** @param {Lattice} lattice @param {any} link */
function status({ node }, { statuses, provider }) {
  const [target, ready] = [node.get(provider), statuses.filter((one) => one.ready)];
  if (!target.copies.length) return badge(target.is_actor ? 'no actor' : 'no provider', 'bad');
  if (!statuses.length) return badge(target.is_actor ? 'to an actor' : 'unknown', '');
  const kind = ready.length === statuses.length ? 'good' : ready.length ? 'warn' : 'bad';
  const details = [...new Set(statuses.toSorted((a, b) => a.ready - b.ready).map((one) => one.detail))];
  return [badge({ good: 'served', warn: 'partly served', bad: 'failed' }[kind], kind), details.slice(0, 3).map((text) => h('small', text))];
}

/** @param {Lattice} lattice @param {any[]} all @param {import('./dom.js').Child} ifEmpty */
export const linkTable = (lattice, all, ifEmpty) => table(['Actor', 'Provider', 'Contract', 'Values (hidden)', 'Status', ''], all, (link) => [
  `${link.actor} ${link.contract} ${link.link_name}`, nodeLink(lattice.node.get(link.actor)), nodeLink(lattice.node.get(link.provider)),
  link.contract, chips(link.value_names), status(lattice, link), button('Delete', () => deleteLink(lattice, link)),
], ifEmpty);

/** @param {Lattice} lattice */
export function links(lattice) {
  const name = (id) => lattice.node.get(id).name;
  const chosen = lattice.links.filter((link) => matches(name(link.actor), name(link.provider), link.contract, link.link_name));
  return [heading('Links', button('Put link', () => putLink(lattice), 'primary')), listing(lattice.links, 'Find a link by its ends or contract',
    linkTable(lattice, chosen.sort((a, b) => name(a.actor).localeCompare(name(b.actor)) || a.contract.localeCompare(b.contract)), null),
    empty('There are no links', 'A link lets an actor and a provider call each other.'))];
}

// What the pages are made of.

import { h, redraw } from './dom.js';
import { count, rate, time } from './words.js';

const CHIPS = 6;

/** @typedef {import('./dom.js').Child} Child */
/** @typedef {import('./graph.js').Node} Node */
/** @typedef {import('./graph.js').Lattice} Lattice */

/** What the user has chosen on this page. */
export const choices = { query: '', host: '', pages: /** @type {Record<string, number>} */ ({}) };

/** @param {...string} texts */
export const matches = (...texts) => texts.some((text) => text?.toLowerCase().includes(choices.query.trim().toLowerCase()));

/** @param {string} hint */
export const search = (hint) => h('input.search', {
  type: 'search', placeholder: hint, 'aria-label': hint, 'aria-keyshortcuts': '/', value: choices.query,
  oninput: (event) => {
    Object.assign(choices, { query: event.target.value, pages: {} });
    redraw();
  },
});

/** @param {string} label @param {() => void} onclick @param {string} [kind] */
export const button = (label, onclick, kind) => h('button', { type: 'button', onclick, class: kind }, label);

/** @param {Child} title @param {...Child} tools */
export const heading = (title, ...tools) => h('div.heading', { 'data-key': 'heading' }, h('h1', { tabindex: -1 }, title), h('div.tools', tools));

/** @param {string} title @param {...Child} content */
export const section = (title, ...content) => h('section.card', { 'data-key': title }, h('h2', title), content);

/** @param {string} title @param {...Child} advice */
export const empty = (title, ...advice) => h('div.empty', h('h2', title), h('p', advice));

/** @param {Child} text */
export const quiet = (text) => h('p.quiet', text);

/** @param {string} text @param {'good' | 'warn' | 'bad' | ''} kind */
export const badge = (text, kind) => h('span.badge', { class: kind }, text);

/** @param {[string, Child, boolean?][]} all each a name, a value, and whether that is bad */
export const figures = (all) => h('dl.figures', all.map(([name, value, isBad]) => h('div', { class: isBad && 'bad' }, h('dt', name), h('dd', value))));

/** Those with no value are left out. @param {[string, Child][]} all */
export const facts = (all) => h('dl.facts', all.filter(([, value]) => value?.length !== 0 && value).map(([name, value]) => [h('dt', name), h('dd', value)]));

/** @param {string[]} words */
export function chips(words) {
  const all = words.filter(Boolean).map((word) => h('span.chip', word));
  return all.length > CHIPS + 1 ? [all.slice(0, CHIPS), h('details', h('summary', `${all.length - CHIPS} more`), all.slice(CHIPS))] : all;
}

/** @param {Node} node */
export const pathOf = (node) => `#/${node.is_actor ? 'actors' : 'providers'}/${encodeURIComponent(node.id)}`;

/** @param {Node} node @param {string} [text] */
export const nodeLink = (node, text) => h('a', { href: pathOf(node) }, text ?? node.name);

/** @param {Lattice} lattice @param {string} id */
export const hostLink = (lattice, id) => (lattice.host.has(id)
  ? h('a', { href: `#/hosts/${id}` }, lattice.host.get(id).name) : h('code', { title: id }, id.slice(0, 10)));

/** @param {Lattice} lattice @param {string[]} ids */
export const hostLinks = (lattice, ids) => [ids.slice(0, 2).map((id, index) => [index > 0 && ', ', hostLink(lattice, id)]), ids.length > 2 && ` + ${ids.length - 2} more`];

/** @param {string | undefined} name */
export const applicationLink = (name) => name && h('a', { href: `#/applications/${encodeURIComponent(name)}` }, name);

/** @param {Node} node */
export const health = (node) => badge(node.trouble ?? node.copies[0].program?.state ?? node.copies[0].status?.state ?? 'running', node.trouble ? 'bad' : 'good');

/** @param {any} flow */
export const errors = (flow) => flow && h('span', { class: flow.error_rate > 0 && 'failing' }, count(flow.errors));

/** One page of `all`, and the buttons to the others. @template T @param {string} name @param {T[]} all @param {number} size @returns {[T[], Child]} */
export function paged(name, all, size) {
  const last = Math.max(0, Math.ceil(all.length / size) - 1);
  const page = Math.min(choices.pages[name] ?? 0, last);
  const turn = (label, to) => h('button', {
    'aria-disabled': String(to < 0 || to > last),
    onclick: () => {
      choices.pages[name] = Math.max(0, Math.min(to, last));
      redraw();
    },
  }, label);
  const range = `${page * size + 1}–${Math.min(all.length, (page + 1) * size)} of ${all.length}`;
  return [all.slice(page * size, (page + 1) * size), last > 0 && h('nav.pager', { 'aria-label': 'Pages' }, turn('Previous', page - 1), range, turn('Next', page + 1))];
}

/**
 * A heading that starts with `#` is of numbers.
 * @template T @param {string[]} headings @param {T[]} all @param {(one: T) => [string, ...Child[]]} row its key, and then its cells
 * @param {Child} ifEmpty
 */
export function table(headings, all, row, ifEmpty) {
  if (!all.length) return ifEmpty;
  const [shown, pager] = paged(headings.join(), all, 50);
  const columns = headings.map((text) => ({ text: text.replace('#', ''), kind: text.startsWith('#') ? 'number' : !text && 'tools' }));
  const line = ([key, ...cells]) => h('tr', { 'data-key': key },
    cells.map((cell, index) => h('td', { class: columns[index].kind, 'data-label': columns[index].text }, cell && h('div', cell))));
  return [h('div.scroll', h('table',
    h('thead', h('tr', columns.map(({ text, kind }) => h('th', { class: kind, scope: 'col', 'aria-label': !text && 'Actions' }, text)))),
    h('tbody', shown.map((one) => line(row(one)))))), pager];
}

/** A table that is a whole page, with a search. `whole` is all that there is to search. @param {unknown[]} whole @param {string} hint @param {Child} content @param {Child} ifNone */
export const listing = (whole, hint, content, ifNone) => (whole.length ? [search(hint), h('section.card', content || quiet('Nothing matches.'))] : ifNone);

/** The calls to and from `node`. @param {Lattice} lattice @param {Node} node */
export function traffic(lattice, node) {
  const end = (id) => (lattice.node.has(id) ? nodeLink(lattice.node.get(id)) : id.slice(0, 10) || 'no target');
  return section('Traffic', table(['From', 'To', '#Rate', '#Calls', '#Over NATS', '#Errors', 'Latest error'],
    lattice.edges.filter(({ from, to }) => from === node.id || to === node.id),
    ({ from, to, flow }) => [`${from} ${to}`, end(from), end(to), rate(flow.rate), count(flow.calls), count(flow.remote), errors(flow), flow.latest_error],
    quiet('No host has counted a call to or from it.')));
}

/** How long its calls take, as bars. @param {Lattice} lattice @param {any} served */
export function latency({ latency_bounds: bounds }, served) {
  const most = Math.max(0, ...served?.latency ?? []);
  if (!most) return section('Latency', quiet('It has served no call yet.'));
  const [first, last] = [served.latency.findIndex(Boolean), served.latency.findLastIndex(Boolean)];
  const kinds = Object.entries(served.error_kinds).map(([kind, number]) => `${kind.replaceAll('_', ' ')}: ${count(number)}`);
  return section('Latency',
    h('div.bars', served.latency.map((calls, index) => index >= first && index <= last && [
      h('span', index < bounds.length ? `≤ ${time(bounds[index])}` : 'longer'), h('meter', { max: most, value: calls }), h('span', count(calls))])),
    quiet(served.rate > 0 ? 'The calls of the last five seconds.' : 'All calls since it started.'),
    kinds.length > 0 && facts([['Errors', chips(kinds)], ['Latest', served.latest_error]]));
}

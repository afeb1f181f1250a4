// The first page: what is wrong, what runs where, and what talks to what.

import { deployManifest, putLink, startActor, startProvider } from './actions.js';
import { h, redraw } from './dom.js';
import { draw } from './drawing.js';
import { onHost } from './graph.js';
import { button, choices, empty, figures, heading, matches, nodeLink, paged, search, section } from './parts.js';
import { count, plural, rate } from './words.js';

/** @typedef {import('./graph.js').Lattice} Lattice */
/** @typedef {import('./graph.js').Group} Group */

const GROUPS = 12;
/** A larger group shows the part of itself that is in trouble or searched for, and what is nearest to that. */
const NODES = 24;
const FINDINGS = 4;

/** @param {Lattice} lattice */
export function map(lattice) {
  const { hosts, nodes } = lattice;
  const top = heading('Map', button('Deploy', () => deployManifest()), button('Link', () => putLink(lattice)),
    button('Start provider', () => startProvider(lattice)), button('Start actor', () => startActor(lattice), 'primary'));
  if (!hosts.length) {
    return [heading('Map'), problems(lattice), empty('No host is on this lattice', 'Start one with ', h('code', 'wash up'), ', and it appears here.')];
  }
  const sum = (all, part) => all.reduce((total, one) => total + (one?.[part] ?? 0), 0);
  const flows = lattice.edges.map((edge) => edge.flow);
  const running = (isActor) => nodes.filter((node) => node.is_actor === isActor && node.copies.length).length;
  const summary = figures([
    ['Hosts', hosts.length], ['Actors', running(true)], ['Providers', running(false)], ['Calls', rate(sum(flows, 'rate'))],
    ['Over NATS', rate(sum(flows, 'remote_rate'))], ['Errors', rate(sum(flows, 'error_rate')), sum(flows, 'error_rate') > 0],
  ]);
  if (!lattice.host.has(choices.host)) choices.host = '';
  return [top, summary, problems(lattice), strip(lattice), nodes.length ? groups(lattice) : empty(
    'Nothing runs yet', 'Start an actor from a file or a registry, or deploy a manifest.')];
}

/** @param {Lattice} lattice */
function problems({ findings, nodes }) {
  const names = new Map(nodes.map(({ key, name }) => [key, name]));
  // A command is left as it must be typed.
  const prose = (text) => text.split('`').map((part, index) => (
    index % 2 ? h('code', part) : part.replace(/\b[MV][A-Z2-7]{55}\b/g, (key) => names.get(key) ?? key)));
  const sorted = findings.toSorted((a, b) => a.severity.localeCompare(b.severity));
  const item = ({ severity, what, fix, node }) => h('li', { class: severity },
    h('span.badge', { class: severity === 'problem' ? 'bad' : 'warn' }, severity),
    h('span', prose(what), ' ', node && nodeLink(node, 'Open'), fix && h('small', 'Fix: ', prose(fix))));
  return findings.length > 0 && h('section.card.problems', { 'data-key': 'problems', 'aria-label': 'Problems' },
    h('ul', sorted.slice(0, FINDINGS).map(item)),
    findings.length > FINDINGS && h('details', h('summary', `${findings.length - FINDINGS} more`), h('ul', sorted.slice(FINDINGS, 500).map(item))));
}

/** Every host, each a filter of the groups below. @param {Lattice} lattice */
function strip({ hosts }) {
  const choose = (id) => () => {
    choices.host = choices.host === id ? '' : id;
    redraw();
  };
  return h('div.hosts', { class: hosts.length > 12 && 'many', role: 'group', 'aria-label': 'Show only what runs on a host', 'data-key': 'hosts' },
    hosts.map(({ id, name, nodes, figures: flow }) => h('button.host', {
      'data-key': id, 'aria-pressed': String(choices.host === id), onclick: choose(id), title: name,
      class: (flow?.error_rate > 0 || nodes.some((node) => node.trouble && onHost(node, id).trouble)) && 'bad',
    }, h('b', name), h('small', `${plural(nodes.filter((node) => node.is_actor).length, 'actor')} · ${rate(flow?.rate)}`))));
}

/** @param {Lattice} lattice */
function groups(lattice) {
  const isOnHost = (node) => !choices.host || node.hosts.includes(choices.host);
  const isWanted = (node) => isOnHost(node) && matches(node.name, node.key);
  const chosen = lattice.groups.filter(({ nodes, name }) => nodes.some((node) => node.is_actor && isOnHost(node))
    && (matches(name) || nodes.some(isWanted)));
  const alone = lattice.nodes.filter((node) => !node.arrows.length && isWanted(node));
  const [shown, pager] = paged('groups', chosen.filter((group) => group.arrows.length), GROUPS);
  const [loose, loosePager] = paged('alone', alone, 60);
  const key = (kind, words) => h('span.key', h('svg', { viewBox: '0 0 28 8', width: 28, 'aria-hidden': 'true' },
    h('g.edge', { class: kind }, h('path.line', { d: 'M0 4H28' }))), words);
  return h('div.stack', { 'data-key': 'groups' },
    h('div.bar', search('Find an actor or application'),
      h('div.legend', key('local', 'local'), key('remote', 'over NATS'), key('mixed', 'both'), key('idle', 'link, no calls'), key('bad', 'failing'))),
    shown.length > 0 && h('div.groups', shown.map((group) => card(lattice, group, isWanted))), pager,
    alone.length > 0 && section('With no links and no calls', h('div.chips', loose.map((node) => h('span.chip', { class: node.trouble && 'bad' }, nodeLink(node)))), loosePager),
    !shown.length && !alone.length && empty('Nothing matches', 'Clear the search, or choose another host.'));
}

/** @param {Lattice} lattice @param {Group} group @param {(node: any) => boolean} isWanted */
function card(lattice, { id, name, nodes, arrows, isTroubled }, isWanted) {
  const [members, shown] = [new Set(nodes), new Set()];
  const seeds = nodes.filter((node) => node.is_actor).sort((a, b) => isWanted(b) - isWanted(a) || !a.trouble - !b.trouble);
  for (const seed of seeds) {
    const near = seed.arrows.flatMap(({ from, to }) => [from, to]).filter((node) => members.has(node));
    for (const node of [seed, ...near]) if (shown.size < NODES) shown.add(node);
  }
  const drawn = arrows.filter(({ from, to }) => shown.has(from) && shown.has(to));
  return h('section.card.group', { 'data-key': id, 'aria-label': name },
    h('h2', name, isTroubled && h('span.badge.bad', 'trouble'),
      shown.size < nodes.length && h('small', `${shown.size} of ${count(nodes.length)} shown; search to see others`)),
    h('div.scroll', draw(lattice, nodes.filter((node) => shown.has(node)), drawn, innerWidth < 700)));
}

// The pages of actors and programs.

import { callActor, putLink, scaleActor, startActor, stop, unwatch } from './actions.js';
import { detail } from './api.js';
import { h } from './dom.js';
import { applicationOf } from './graph.js';
import { linkTable } from './links.js';
import {
  applicationLink, badge, button, chips, empty, errors, facts, figures, heading, health, hostLink, hostLinks, latency, listing, matches, nodeLink,
  quiet, section, table, traffic,
} from './parts.js';
import { bytes, clock, limit, plural, rate, time } from './words.js';

/** @typedef {import('./graph.js').Lattice} Lattice */
/** @typedef {import('./graph.js').Node} Node */

/** How many hosts one page asks for logs. */
const LOGGED_COPIES = 8;

/** @param {Lattice} lattice */
export function actors(lattice) {
  const all = lattice.nodes.filter((node) => node.is_actor);
  return [
    heading('Actors', button('Start actor', () => startActor(lattice), 'primary')),
    listing(all, 'Find an actor by name, key or application',
      table(['Actor', 'State', 'Hosts', 'Application', '#Calls', '#Errors', '#p50', '#p99'],
        all.filter((node) => matches(node.name, node.key, applicationOf(node))),
        (node) => [node.id, nodeLink(node), health(node), hostLinks(lattice, node.hosts), applicationLink(applicationOf(node)),
          rate(node.figures?.rate), errors(node.figures), time(node.figures?.p50_micros), time(node.figures?.p99_micros)]),
      empty('No actor runs', 'Start one from a file or a registry.')),
    watches(lattice.watches),
  ];
}

/** @param {any[]} all */
const watches = (all) => all.length > 0 && section('Watched files', table(['File', 'State', ''], all, ({ path, error, reloads }) => [
  path, h('code', path), error ? [badge('not reloaded', 'bad'), ' ', error] : badge(plural(reloads, 'reload'), 'good'), button('Stop watching', () => unwatch(path)),
], null));

/** @param {Lattice} lattice @param {string} id */
export function actor(lattice, id) {
  const node = lattice.node.get(id);
  if (!node) return [heading('Actor'), empty('This actor does not run', 'No link names it either.')];
  const { figures: served, claims } = node;
  return [
    heading([node.name, health(node)], button('Link', () => putLink(lattice, node)), button('Call', () => callActor(node), 'primary')),
    served && figures([['Calls', rate(served.rate)], ['Errors', rate(served.error_rate), served.error_rate > 0], ['p50', time(served.p50_micros)],
      ['p99', time(served.p99_micros)], ['Queued', served.queued], ['Largest instance', bytes(served.largest_instance_bytes)]]),
    section('Instances', table(['Host', '#Count', 'Application', 'Image', ''], node.copies, (copy) => instance(lattice, node, copy), quiet('No host runs it.')),
      served && quiet(`${plural(served.instances, 'instance')} at this moment${served.instances ? `, with ${bytes(served.memory_bytes)}` : ''}.`)),
    watches(lattice.watches.filter((watch) => watch.actor === id)),
    h('div.columns', latency(lattice, served), section('Claims', facts([
      ['Key', h('code', id)], ['Signed by', claims ? h('code', claims.iss) : 'nobody that the lattice knows of'], ['Call alias', claims?.call_alias],
      ['Version', claims?.version], ['Revision', claims?.rev], ['Capabilities', chips(claims?.caps.split(',') ?? [])], ['Tags', chips(claims?.tags.split(',') ?? [])],
    ]))),
    traffic(lattice, node),
    section('Links', linkTable(lattice, lattice.links.filter((link) => link.actor === id || link.provider === id), quiet('It has none.'))),
    logs(lattice, node),
  ];
}

/** @param {Lattice} lattice @param {Node} node @param {any} copy @returns {[string, ...any[]]} */
function instance(lattice, node, copy) {
  const { host, program } = copy;
  const tools = program
    ? `${program.name}: ${program.state}${program.exit_status == null ? '' : `, status ${program.exit_status}`}`
    : [button('Scale', () => scaleActor(lattice, node, copy)), button('Stop', () => stop(lattice, node, host))];
  return [host + program?.name, hostLink(lattice, host), !program && limit(copy.count), applicationLink(copy.application), h('code', copy.image), tools];
}

/** @param {Lattice} lattice @param {Node} node */
function logs(lattice, node) {
  const copies = node.copies.filter((copy) => !lattice.host.get(copy.host).is_classic);
  const pages = copies.slice(0, LOGGED_COPIES).map(({ host, program }) => ({ host, ...detail('logs', { host, guest: program?.instance_id ?? node.key }) }));
  const lines = pages.flatMap(({ host, value }) => (value?.lines ?? []).map((line) => ({ ...line, host })));
  const show = ({ time_ms: moment, channel, text, host }) => h('div', { class: channel },
    h('time', clock(moment)), h('i', pages.length > 1 ? `${lattice.host.get(host).name} ${channel}` : channel), h('span', text));
  const silence = pages.some((page) => !page.value && !page.error) ? 'Loading…' : 'It has logged nothing.';
  return section('Logs',
    lines.length ? h('div.log', { tabindex: 0, role: 'log', 'aria-live': 'off' }, h('div', lines.sort((a, b) => a.time_ms - b.time_ms).slice(-200).map(show))) : quiet(silence),
    pages.map(({ error }) => error && quiet(error)),
    copies.length > LOGGED_COPIES && quiet(`From ${LOGGED_COPIES} of its ${copies.length} hosts. wash logs has them all.`));
}

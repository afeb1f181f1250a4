// The pages of providers.

import { startProvider, stop } from './actions.js';
import { h } from './dom.js';
import { linkTable } from './links.js';
import {
  badge, button, empty, errors, facts, figures, heading, health, hostLink, hostLinks, latency, listing, matches, nodeLink, quiet, section, table, traffic,
} from './parts.js';
import { bytes, rate, time } from './words.js';

/** @typedef {import('./graph.js').Lattice} Lattice */

/** The calls a second that `node` makes to actors. @param {import('./graph.js').Node} node */
const sent = (node) => node.arrows.reduce((sum, { from, flow }) => sum + (from === node ? flow?.rate ?? 0 : 0), 0);

/** @param {Lattice} lattice */
export function providers(lattice) {
  const all = lattice.nodes.filter((node) => !node.is_actor);
  return [heading('Providers', button('Start provider', () => startProvider(lattice), 'primary')), listing(all, 'Find a provider by name, key or contract',
    table(['Provider', 'Health', 'Contract', 'Hosts', '#Calls to it', '#Calls from it', '#Errors'], all.filter((node) => matches(node.name, node.key, node.contract)),
      (node) => [node.id, nodeLink(node), health(node), node.contract, hostLinks(lattice, node.hosts), rate(node.figures?.rate), rate(sent(node)), errors(node.figures)]),
    empty('No provider runs', 'A provider gives actors HTTP, storage or messaging. Several are built in.'))];
}

/** @param {Lattice} lattice @param {string} id */
export function provider(lattice, id) {
  const node = lattice.node.get(id);
  if (!node) return [heading('Provider'), empty('This provider does not run', 'No link names it either.')];
  const served = node.figures;
  const copy = ({ host, status, image }) => [
    host, hostLink(lattice, host), status ? [badge(status.state, status.state === 'healthy' ? 'good' : 'bad'), ' ', status.reason] : badge('unknown', ''),
    `${status?.restarts ?? '–'}`, h('code', image), button('Stop', () => stop(lattice, node, host)),
  ];
  return [
    heading([node.name, health(node)]),
    served && figures([['Calls to it', rate(served.rate)], ['Calls from it', rate(sent(node))], ['Errors', rate(served.error_rate), served.error_rate > 0],
      ['p50', time(served.p50_micros)], ['p99', time(served.p99_micros)], ['Own memory', bytes(served.memory_bytes)]]),
    section('Health', table(['Host', 'State', '#Restarts', 'Image', ''], node.copies, copy, quiet('No host runs it.'))),
    h('div.columns', latency(lattice, served), section('Details', facts([
      ['Key', h('code', node.key)], ['Contract', node.contract], ['Link name', node.link_name], ['Version', node.claims?.version],
    ]))),
    traffic(lattice, node),
    section('Links', linkTable(lattice, lattice.links.filter((link) => link.provider === id), quiet('It has none.'))),
  ];
}

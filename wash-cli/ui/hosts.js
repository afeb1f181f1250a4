// The pages of hosts.

import { startActor, startProvider } from './actions.js';
import { h } from './dom.js';
import { onHost } from './graph.js';
import { button, chips, empty, errors, facts, figures, heading, health, hostLink, listing, matches, nodeLink, quiet, section, table } from './parts.js';
import { age, bytes, limit, rate, time } from './words.js';

/** @typedef {import('./graph.js').Lattice} Lattice */

/** @param {any} host @returns {string[]} */
const labels = (host) => Object.entries(host.labels).map(([name, value]) => `${name}=${value}`);

/** @param {Lattice} lattice */
export function hosts(lattice) {
  const runs = (host, isActor) => `${host.nodes.filter((node) => node.is_actor === isActor).length}`;
  return [heading('Hosts'), listing(lattice.hosts, 'Find a host by name, id or label',
    table(['Host', 'Labels', '#Actors', '#Providers', '#Calls', '#Errors', '#Memory', '#Up for'],
      lattice.hosts.filter((one) => matches(one.name, one.id, ...labels(one))),
      (one) => [one.id, hostLink(lattice, one.id), chips([one.is_classic && 'classic', ...labels(one).filter((label) => !label.startsWith('hostcore.'))]),
        runs(one, true), runs(one, false), rate(one.figures?.rate), errors(one.figures), bytes(one.figures?.memory_bytes), age(one.uptime_seconds)]),
    empty('No host is on this lattice', 'Start one with ', h('code', 'wash up'), '.'))];
}

/** @param {Lattice} lattice @param {string} id */
export function host(lattice, id) {
  const one = lattice.host.get(id);
  if (!one) return [heading('Host'), empty('This host is not on the lattice', 'It has stopped, or does not answer.')];
  const served = one.figures;
  const copies = one.nodes.flatMap((node) => node.copies.filter((copy) => copy.host === id).map((copy) => ({ node, copy })));
  return [
    heading(one.name, button('Start provider', () => startProvider(lattice, id)), button('Start actor', () => startActor(lattice, id), 'primary')),
    served ? figures([['Calls', rate(served.rate)], ['Errors', rate(served.error_rate), served.error_rate > 0], ['p99', time(served.p99_micros)],
      ['Queued', served.queued], ['Instances', served.instances], ['Memory', bytes(served.memory_bytes)]]) : quiet('This host reports no figures.'),
    section('What it runs', table(['Name', 'Kind', 'State', '#Count', 'Image'], copies, ({ node, copy }) => [
      node.id + copy.program?.name, nodeLink(node), copy.program ? 'program' : node.is_actor ? 'actor' : 'provider', health(onHost(node, id)), copy.count && limit(copy.count), h('code', copy.image),
    ], quiet('Nothing yet.'))),
    section('Details', facts([['Id', h('code', id)], ['Version', one.version], ['Up for', age(one.uptime_seconds)], ['NATS', one.nats], ['Labels', chips(labels(one))]])),
  ];
}

// The page of events.

import { h } from './dom.js';
import { badge, empty, heading, hostLink, listing, matches, table } from './parts.js';
import { clock } from './words.js';

/** @param {import('./graph.js').Lattice} lattice */
export function events(lattice) {
  const names = new Map(lattice.nodes.map((node) => [node.key, node.name]));
  const gist = (data) => {
    const key = data?.public_key || data?.actor_id;
    const subject = names.get(key) ?? data?.friendly_name ?? data?.name ?? data?.image_ref ?? data?.provider_ref ?? key;
    return [subject, data?.contract_id, data?.error].filter(Boolean).join(' · ') || 'Details';
  };
  const row = ({ id, name, time, source, data }) => [
    id, clock(time), badge(name.replaceAll('_', ' '), name.endsWith('failed') ? 'bad' : ''), hostLink(lattice, source),
    h('details', h('summary', gist(data)), h('pre', JSON.stringify(data, null, 2))),
  ];
  return [heading('Events'), listing(lattice.events, 'Find an event',
    table(['Time', 'Event', 'Host', 'About'], lattice.events.filter(({ name, data }) => matches(name, name.replaceAll('_', ' '), gist(data), JSON.stringify(data))), row),
    empty('Nothing has happened yet', 'Events appear here from the moment that the dashboard started.'))];
}

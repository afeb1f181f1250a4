// One group of the map, as a picture.

import { h } from './dom.js';
import { isFailing } from './graph.js';
import { arrange } from './layout.js';
import { pathOf } from './parts.js';
import { count, cut, plural, rate, time } from './words.js';

/** @typedef {import('./graph.js').Arrow} Arrow */
/** @typedef {import('./graph.js').Lattice} Lattice */
/** @typedef {import('./layout.js').Place} Place */

/** @param {Lattice} lattice @param {import('./graph.js').Node[]} nodes @param {Arrow[]} arrows @param {boolean} isUpright */
export function draw(lattice, nodes, arrows, isUpright) {
  const { width, height, box, lanes, places } = arrange(nodes, arrows, isUpright);
  const pairs = Map.groupBy(arrows, ({ from, to }) => [from.id, to.id].sort().join(' '));
  const lines = [...pairs].map(([key, both]) => {
    const [near, far] = [both[0].from, both[0].to].map((end) => places.get(end)).sort((a, b) => a.depth - b.depth || a.x + a.y - b.x - b.y);
    return line(key, both.toSorted((a) => (a.from === near.node ? -1 : 1)), near, far, box, isUpright);
  });
  const spill = lines.some(({ isBowed }) => isBowed) ? 70 : 0;
  const [right, bottom] = isUpright ? [width, height + spill] : [width + spill, height];
  return h('svg.drawing', { viewBox: `0 0 ${right} ${bottom}`, width: right, class: right > 900 ? 'wide' : right < 380 && 'narrow', role: 'group' },
    h('g', lanes.map((one) => lane(lattice, one))),
    h('g', lines.map(({ stroke }) => stroke)),
    h('g', [...places.values()].sort((a, b) => a.depth - b.depth).map((place) => tile(place, box))),
    h('g', lines.map(({ label }) => label)));
}

/** @param {Lattice} lattice @param {import('./layout.js').Lane} lane */
function lane(lattice, { hosts, x, y, width, height }) {
  const names = hosts.map((id) => lattice.host.get(id)?.name ?? id).sort();
  const more = names.length > 1 ? ` + ${names.length - 1} more` : '';
  return h('g.lane', { class: !hosts.length && 'absent' },
    h('title', names.join(', ')),
    h('rect', { x, y, width, height, rx: 10 }),
    h('text', { x: x + 14, y: y + 19 }, names.length ? cut(names[0], Math.floor(width / 7) - more.length - 2) + more : 'on no host'));
}

/** @param {Place} place @param {number[]} box */
function tile({ node, x, y }, [width, height]) {
  const { figures, copies } = node;
  const isBusy = node.is_actor && figures?.calls > 0;
  const kind = node.is_actor ? (copies[0]?.program ? 'program' : 'actor') : 'provider';
  const detail = node.trouble ?? (isBusy ? `${rate(figures.rate)} · ${time(figures.p50_micros)}` : kind);
  const inset = node.is_actor ? 12 : 18;
  return h('svg:a.node', { href: pathOf(node), class: `${kind} ${node.trouble ? 'bad' : ''}`, 'data-key': node.id, 'aria-label': `${kind} ${node.name}, ${detail}` },
    h('title', node.name),
    h('rect', { x, y, width, height, rx: node.is_actor ? 8 : height / 2 }),
    h('text.name', { x: x + inset, y: y + 21 }, cut(node.name, Math.floor((width - 2 * inset) / 7.4))),
    h('text.detail', { x: x + inset, y: y + 37 }, detail));
}

/** Whether calls along `arrow` stay on their host, cross NATS, or do both. @param {Arrow} arrow */
function reach({ flow }) {
  if (!flow?.calls) return 'idle';
  const [all, remote] = flow.rate > 0 ? [flow.rate, flow.remote_rate] : [flow.calls, flow.remote];
  return remote === 0 ? 'local' : remote >= all * 0.999 ? 'remote' : 'mixed';
}

/** @param {Arrow} arrow */
function describe(arrow) {
  const { from, to, flow, link } = arrow;
  const calls = flow ? `${plural(flow.calls, 'call')}, ${count(flow.remote)} over NATS, ${count(flow.errors)} failed` : 'no calls yet';
  const why = link?.statuses.find((status) => !status.ready)?.detail ?? flow?.latest_error;
  return [`${from.name} → ${to.name}: ${calls}`, why].filter(Boolean).join('\n');
}

/**
 * The line between two nodes, for the arrows in either direction.
 * @param {string} key @param {Arrow[]} both @param {Place} near @param {Place} far @param {number[]} box @param {boolean} isUpright
 */
function line(key, both, near, far, box, isUpright) {
  // Points are worked out as [along, across].
  const turn = ([a, b]) => (isUpright ? [b, a] : [a, b]);
  const [[length, breadth], isBowed] = [turn(box), near.depth === far.depth];
  const [[a0, b0], [a1, b1]] = [near, far].map(({ x, y }) => turn([x, y]));
  // A slanting line leaves the middle of each side to a level one.
  const apart = near === far ? 12 : -Math.sign(b1 - b0) * Math.min(Math.abs(b1 - b0) / 4, breadth * 0.28);
  const [start, end] = [[a0 + length, b0 + breadth / 2 - apart], [isBowed ? a1 + length : a1, b1 + breadth / 2 + apart]];
  const bend = isBowed ? start[0] + 56 : (start[0] + end[0]) / 2;
  const point = (at) => turn(at).join(' ');
  const head = ([a, b], way) => h('path.head', { d: `M${point([a, b])}L${point([a + 8 * way, b - 4.5])}L${point([a + 8 * way, b + 4.5])}Z` });
  const reaches = new Set(both.map(reach));
  const classes = [reaches.size > 1 ? 'mixed' : [...reaches][0], both.some(isFailing) && 'bad', both.some(({ flow }) => flow?.rate > 0) && 'busy'];
  const attributes = { class: classes.filter(Boolean).join(' '), 'data-key': key };
  const title = () => h('title', both.map(describe).join('\n'));
  const stroke = h('g.edge', attributes, title(),
    h('path.line', { d: `M${point(start)}C${point([bend, start[1]])} ${point([bend, end[1]])} ${point(end)}` }),
    both.map(({ to }) => (to === far.node ? head(end, isBowed ? 1 : -1) : head(start, 1))));

  const marks = isUpright !== isBowed ? ['↓', '↑'] : ['→', '←'];
  const rows = both.filter(({ flow }) => flow?.calls).map(({ flow }, index) => (
    (both.length > 1 ? `${marks[index]} ` : '') + (flow.rate > 0 ? rate(flow.rate) : plural(flow.calls, 'call'))));
  const sum = (part) => both.reduce((total, { flow }) => total + (flow?.[part] ?? 0), 0);
  const errors = sum('error_rate') > 0 ? `${rate(sum('error_rate'))} fail` : sum('errors') ? `${count(sum('errors'))} failed` : both.some(isFailing) && 'not served';
  if (errors) rows.push(errors);
  const [x, y] = turn([isBowed ? bend - 10 : bend, (start[1] + end[1]) / 2]);
  const [width, height] = [Math.max(...rows.map((row) => row.length)) * 6.2 + 12, rows.length * 14 + 5];
  const label = rows.length > 0 && h('g.label', attributes, title(),
    h('rect', { x: x - width / 2, y: y - height / 2, width, height, rx: 6 }),
    rows.map((row, index) => h('text', { x, y: y - height / 2 + 13.5 + 14 * index, class: row === errors && 'errors' }, row)));
  return { stroke, label, isBowed };
}

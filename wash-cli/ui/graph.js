// The state that the server sends, made ready for looking up, and split into groups that talk to each other.

import { byName } from './words.js';

/**
 * @typedef {{ calls: number, remote: number, errors: number, rate: number, remote_rate: number, error_rate: number,
 *   error_kinds: Record<string, number>, latest_error: string | null }} Flow
 * @typedef {{ id: string, key: string, name: string, is_actor: boolean, contract: string, link_name: string, claims: any,
 *   copies: any[], figures: any, hosts: string[], trouble?: string, arrows: Arrow[] }} Node An actor or a provider.
 * @typedef {{ from: Node, to: Node, flow?: Flow, link?: any }} Arrow
 * @typedef {{ id: string, name: string, nodes: Node[], arrows: Arrow[], isTroubled: boolean }} Group
 * @typedef {{ lattice: string, hosts: any[], nodes: Node[], links: any[], edges: any[], applications: any[], findings: any[],
 *   events: any[], watches: any[], builtins: any[], latency_bounds: number[], node: Map<string, Node>,
 *   host: Map<string, any>, groups: Group[] }} Lattice
 */

/** @param {any} state @returns {Lattice} */
export function index(state) {
  const byId = (all) => new Map(all.map((one) => [one.id, one]));
  for (const node of state.nodes) {
    if (node.link_name && node.link_name !== 'default') node.name += ` (${node.link_name})`;
    Object.assign(node, { hosts: [...new Set(node.copies.map((copy) => copy.host))], arrows: [], trouble: trouble(node) });
  }
  const lattice = { ...state, node: byId(state.nodes.sort(byName)), host: byId(state.hosts.sort(byName)) };
  state.applications.sort((a, b) => (b.status === 'failed') - (a.status === 'failed') || byName(a, b));
  for (const host of state.hosts) host.nodes = [];
  for (const node of state.nodes) for (const id of node.hosts) lattice.host.get(id)?.nodes.push(node);
  connect(lattice);
  return { ...lattice, groups: groups(lattice), findings: [...state.findings, ...troubles(lattice)] };
}

/** `node`, with only its copies on one host. @param {Node} node @param {string} host @returns {Node} */
export function onHost(node, host) {
  const copies = node.copies.filter((copy) => copy.host === host);
  return { ...node, copies, trouble: trouble({ copies }) };
}

/** @param {{ copies: any[] }} node @returns {string | undefined} */
function trouble({ copies }) {
  if (!copies.length) return 'not running';
  if (copies.some((copy) => copy.is_trapping)) return 'trapping';
  if (copies.some(({ program }) => program?.state === 'restarting' || program?.state === 'exited' && program.exit_status)) return 'failing';
  return copies.map((copy) => copy.status?.state).find((state) => state && state !== 'healthy' && state !== 'starting');
}

/** What is wrong, beyond what `wash doctor` finds. @param {Lattice} lattice @returns {object[]} */
function troubles({ nodes, edges, node, watches }) {
  const name = (id) => node.get(id)?.name ?? id.slice(0, 10);
  const sick = nodes.filter((one) => one.trouble && one.copies.length).map((one) => (
    { severity: 'problem', what: `${one.name} is ${one.trouble}`, node: one }));
  // An error travels back along a chain of calls, and is told once, where it began.
  const causes = Map.groupBy(edges.filter(({ flow }) => flow.error_rate > 0), ({ flow }) => flow.latest_error);
  const failing = [...causes].flatMap(([why, same]) => {
    const callers = new Set(same.map(({ from }) => from));
    const origins = same.filter(({ to }) => !callers.has(to));
    return (origins.length ? origins : same).map(({ from, to }) => (
      { severity: 'problem', what: `calls from ${name(from)}${to && ` to ${name(to)}`} fail: ${why}`, node: node.get(to) ?? node.get(from) }));
  });
  const stale = watches.filter((watch) => watch.error).map((watch) => (
    { severity: 'warning', what: `${watch.path} was not reloaded: ${watch.error}` }));
  return [...sick, ...failing, ...stale];
}

/** Gives each node its arrows: one for each direction with calls, and one for each link with none. @param {Lattice} lattice */
function connect({ edges, links, node }) {
  const arrows = new Map();
  for (const { from, to, flow } of edges) {
    if (node.has(from) && node.has(to)) arrows.set(`${from} ${to}`, { from: node.get(from), to: node.get(to), flow });
  }
  for (const link of links) {
    const ends = link.contract === 'wasmcloud:httpserver' ? [link.provider, link.actor] : [link.actor, link.provider];
    const used = [ends.join(' '), ends.toReversed().join(' ')].filter((key) => arrows.has(key));
    used.forEach((key) => { arrows.get(key).link = link; });
    if (!used.length) arrows.set(ends.join(' '), { from: node.get(ends[0]), to: node.get(ends[1]), link });
  }
  for (const arrow of arrows.values()) for (const end of new Set([arrow.from, arrow.to])) end.arrows.push(arrow);
}

/** @param {Arrow} arrow */
export const isFailing = ({ flow, link }) => flow?.error_rate > 0
  || Boolean(link?.statuses.length) && !link.statuses.some((status) => status.ready);

/** @param {Node} node @returns {string | undefined} */
export const applicationOf = (node) => node.copies.find((copy) => copy.application)?.application;

/**
 * Actors are in one group if they call each other, or are of one application. A provider is in each group that uses it,
 * or one web server would tie the whole lattice into a knot.
 * @param {Lattice} lattice @returns {Group[]}
 */
function groups({ nodes }) {
  const [actors, placed, all] = [nodes.filter((node) => node.is_actor), new Set(), []];
  const mates = Map.groupBy(actors.filter(applicationOf), applicationOf);
  for (const first of actors) {
    if (placed.has(first)) continue;
    const [members, arrows] = [new Set([first]), new Set()];
    for (const member of members) {
      if (!member.is_actor) continue;
      placed.add(member);
      for (const arrow of member.arrows) {
        arrows.add(arrow);
        members.add(arrow.from).add(arrow.to);
      }
      for (const mate of mates.get(applicationOf(member))?.splice(0) ?? []) members.add(mate);
    }
    const own = [...members].filter((member) => member.is_actor).sort(byName);
    const name = [...new Set(own.map(applicationOf).filter(Boolean))].join(', ') || commonName(own);
    const isTroubled = [...members].some((member) => member.trouble) || [...arrows].some(isFailing);
    all.push({ id: own[0].id, name, nodes: [...members].sort(byName), arrows: [...arrows], isTroubled });
  }
  return all.sort((a, b) => b.isTroubled - a.isTroubled || byName(a, b));
}

/** @param {Node[]} actors */
function commonName(actors) {
  const stems = new Set(actors.map((actor) => actor.name.split(/[/_-]/)[0]));
  if (actors.length === 1) return actors[0].name;
  return stems.size === 1 ? [...stems][0] : `${actors[0].name} and ${actors.length - 1} more`;
}

// Where the nodes of a group go. Calls flow along one axis, and each host has a lane across the other.

/** @typedef {import('./graph.js').Node} Node */
/** @typedef {{ node: Node, depth: number, x: number, y: number }} Place */
/** @typedef {{ hosts: string[], x: number, y: number, width: number, height: number }} Lane */
/** @typedef {{ width: number, height: number, box: number[], lanes: Lane[], places: Map<Node, Place> }} Layout */

const LANE_HEAD = 28;
const PAD = 14;

/** How many calls from where calls begin each node is. @param {Node[]} nodes @param {any[]} arrows @returns {Map<Node, number>} */
function depths(nodes, arrows) {
  const [out, called] = [Map.groupBy(arrows, (arrow) => arrow.from), new Set(arrows.map((arrow) => arrow.to))];
  const found = new Map(nodes.filter((node) => !node.is_actor && out.has(node)).map((node) => [node, 0]));
  const spread = () => {
    for (const [node, depth] of found) {
      for (const { to } of out.get(node) ?? []) if (!found.has(to)) found.set(to, depth + 1);
    }
  };
  spread();
  const start = found.size ? 1 : 0;
  const rest = nodes.filter((node) => node.is_actor).sort((a, b) => called.has(a) - called.has(b));
  for (const node of [...rest, ...nodes]) if (!found.has(node) && found.set(node, start)) spread();
  return found;
}

/** A provider is drawn with its actors, if it runs beside them. @param {Node} node @param {any[]} arrows @returns {string[]} */
function hostsOf(node, arrows) {
  const others = arrows.flatMap(({ from, to }) => (from === node ? to.hosts : to === node ? from.hosts : []));
  const shared = node.hosts.filter((host) => others.includes(host));
  return (node.is_actor || !shared.length ? node.hosts : shared).toSorted();
}

/** @param {Node[]} nodes @param {any[]} arrows @param {boolean} isUpright whether calls flow downwards @returns {Layout} */
export function arrange(nodes, arrows, isUpright) {
  const [box, gaps] = isUpright ? [[140, 48], [56, 14]] : [[156, 48], [104, 20]];
  const [along, across] = isUpright ? [box[1], box[0]] : box;
  const depth = depths(nodes, arrows);
  const length = (Math.max(...depth.values()) + 1) * (along + gaps[0]) - gaps[0] + PAD + (isUpright ? LANE_HEAD : PAD);
  const byLane = [...Map.groupBy(nodes, (node) => hostsOf(node, arrows).join(' '))];
  const nearest = ([, members]) => members.reduce((sum, node) => sum + depth.get(node), 0) / members.length;
  byLane.sort((a, b) => !a[0] - !b[0] || nearest(a) - nearest(b) || a[0].localeCompare(b[0]));

  const [places, lanes, offsets] = [new Map(), [], new Map()];
  let edge = 0;
  for (const [hosts, members] of byLane) {
    const columns = [...Map.groupBy(members, (node) => depth.get(node))].sort(([a], [b]) => a - b);
    const rows = Math.max(...columns.map(([, column]) => column.length));
    const head = isUpright ? PAD : LANE_HEAD;
    for (const [level, column] of columns) {
      // Each goes level with what is already placed beside it, so that fewer lines cross.
      const pull = (node) => Math.min(1e9, ...arrows.map(({ from, to }) => offsets.get(from === node ? to : to === node && from) ?? 1e9));
      column.map((node) => [pull(node), node]).sort(([a], [b]) => a - b).forEach(([, node], row) => {
        const first = (isUpright ? LANE_HEAD : PAD) + level * (along + gaps[0]);
        const second = edge + head + (row + (rows - column.length) / 2) * (across + gaps[1]);
        offsets.set(node, second);
        places.set(node, { node, depth: level, x: isUpright ? second : first, y: isUpright ? first : second });
      });
    }
    const size = head + rows * (across + gaps[1]) - gaps[1] + PAD;
    const frame = isUpright ? { x: edge, y: 0, width: size, height: length } : { x: 0, y: edge, width: length, height: size };
    lanes.push({ hosts: hosts.split(' ').filter(Boolean), ...frame });
    edge += size + 8;
  }
  const [width, height] = isUpright ? [edge - 8, length] : [length, edge - 8];
  return { width, height, box, lanes, places };
}

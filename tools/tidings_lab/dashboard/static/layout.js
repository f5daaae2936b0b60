// Where each peer goes. The master is in the middle, each level of its tree on a ring, and the peers
// that have nothing to do with the item on the rim, where each has a place of its own.

const [WIDE, HIGH] = [445, 405];
const INSIDE = 0.82;

const at = (turn, reach) => {
  const angle = 2 * Math.PI * turn - Math.PI / 2;
  return { x: WIDE * reach * Math.cos(angle), y: HIGH * reach * Math.sin(angle) };
};

/** `parents` has each peer's parent, present or last known, or null. `root` is -1 with no item. */
export function arrange(parents, root) {
  const places = parents.map((_, peer) => at(peer / parents.length, 1));
  if (root < 0) return places;
  const children = parents.map(() => []);
  parents.forEach((parent, peer) => parent !== null && peer !== root && children[parent].push(peer));

  // Each peer has one parent, so whatever can be reached from the root is a tree.
  const [order, depths] = [[root], new Map([[root, 0]])];
  for (const peer of order) {
    for (const child of children[peer]) depths.set(child, depths.get(peer) + 1) && order.push(child);
  }
  const leaves = new Map();
  for (const peer of order.toReversed()) {
    leaves.set(peer, children[peer].reduce((sum, child) => sum + leaves.get(child), 0) || 1);
  }
  // Rings are further apart near the middle, where there is least room along them.
  const deepest = Math.max(2, ...depths.values());
  const room = order.length < parents.length ? INSIDE : 1;
  const starts = new Map([[root, 0]]);
  for (const peer of order) {
    let start = starts.get(peer);
    const reach = room * (depths.get(peer) / deepest) ** 0.75;
    places[peer] = at((start + leaves.get(peer) / 2) / leaves.get(root) + 0.125, reach);
    for (const child of children[peer]) {
      starts.set(child, start);
      start += leaves.get(child);
    }
  }
  return places;
}

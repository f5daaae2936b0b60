// Freshness, hops and messages over time, from the counters that the peers keep.

import { Chart } from "./chart.js";
import { $ } from "./dom.js";
import { newestOf, stateOf } from "./map.js";

const percent = { most: 100, format: (value) => `${Number(value.toFixed(1))}%` };
const freshness = new Chart($("freshness"), "Freshness", ["the item's copies", "all reads"], percent);
const hops = new Chart($("hops"), "Hops", ["mean for a read"]);
const messages = new Chart($("messages"), "Messages a second", ["work", "pings"], { format: Math.round });

let before = new Map();

export function plot(peers) {
  const sums = { hits: 0, found: 0, old: 0, failed: 0, hops: 0, work: 0, pings: 0 };
  let compared = false;
  for (const peer of peers.filter(({ up }) => up)) {
    const last = before.get(peer.id);
    const seconds = peer.uptime_s - last?.uptime_s;
    // A peer that has restarted counts from zero again, and one that was slow has nothing new.
    if (!(seconds > 0) || peer.traffic.messages_sent < last.traffic.messages_sent) continue;
    compared = true;
    for (const name of ["hits", "found", "old", "failed", "hops"]) sums[name] += peer.reads[name] - last.reads[name];
    const pings = peer.traffic.upkeep_sent - last.traffic.upkeep_sent;
    sums.pings += pings / seconds;
    sums.work += (peer.traffic.messages_sent - last.traffic.messages_sent - pings) / seconds;
  }
  before = new Map(peers.map((peer) => [peer.id, peer]));

  const newest = newestOf(peers);
  const copies = peers.filter(({ entry }) => entry?.role === "copy");
  const ratio = (part, whole, unit = 1) => (whole ? (unit * part) / whole : null);
  const answered = sums.hits + sums.found + sums.old;
  freshness.add(
    ratio(copies.filter((peer) => stateOf(peer, newest) === "fresh").length, copies.length, 100),
    ratio(sums.hits + sums.found, answered + sums.failed, 100),
  );
  hops.add(ratio(sums.hops, answered));
  messages.add(compared ? sums.work : null, compared ? sums.pings : null);
}

// These panels stand beside the map. A name from a file is only ever inserted as text, never as HTML.

import { accusations, ownPositionSuspects } from "./map.js";

const MAX_LISTED = 12;

export const byId = (id) => document.getElementById(id);

const count = (n) => n.toLocaleString("en");
const label = (reason) => reason.replaceAll("_", " ");

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function showSetup({ name, nodes, propagation, preset, hypotheses }) {
  document.title = byId("name").textContent = name;
  const radio = preset ? `, ${preset} radio` : "";
  byId("radio").textContent = `${count(nodes.length)} nodes, ${propagation} propagation${radio}`;
  byId("axes").textContent = `of each agent, on each ${hypotheses ? "hypothesis" : "agent"}`;
  for (const [n, end] of ["listener", "sender"].entries()) {
    byId(end).replaceChildren(...nodes.map(({ id }) => new Option(id)));
    byId(end).selectedIndex = Math.min(n, nodes.length - 1);
  }
}

export function showCounters(counters, step) {
  const asOf = counters?.step < step ? ` by step ${counters.step}` : "";
  byId("offered").textContent = counters ? `${count(counters.offered)} offered${asOf}` : "were not counted at this step";
  const { offered = 0, delivered = 0, dropped = {}, late_frames: late = 0 } = counters ?? {};
  const outcomes = counters ? [["delivered", delivered], ...Object.entries(dropped)] : [];
  if (late) outcomes.push(["late_on_host", late]);
  byId("outcomes").replaceChildren(...outcomes.map(([outcome, n]) => {
    const bar = element("div", { className: `bar ${outcome}` });
    bar.style.width = `${(100 * n) / Math.max(1, offered)}%`;
    return element("tr", {}, element("th", {}, label(outcome)), element("td", {}, bar), element("td", {}, count(n)));
  }));
}

export function showPartition(groups) {
  const sides = groups?.map((group) => (group.length > MAX_LISTED ? `${count(group.length)} nodes` : group.join(", ")));
  byId("partition").hidden = !sides;
  byId("partition").textContent = `Partitioned: ${sides?.join(" | ")} | any others.`;
}

export function showWhy(why) {
  const answer = !why ? "Pick two nodes." : why.can_hear ? "Yes." : `No: ${label(why.reason)}.`;
  byId("why").replaceChildren(element("strong", {}, answer), ` ${why?.detail ?? ""}`);
  const drops = Object.entries(why?.so_far?.dropped ?? {}).map(([reason, n]) => `, ${count(n)} ${label(reason)}`);
  byId("so-far").textContent = why?.so_far ? `So far: ${count(why.so_far.delivered)} delivered${drops.join("")}.` : "";
}

export function showAccusations(state, { hypotheses }) {
  byId("or-spoofed").hidden = !state.spoofed.length;
  byId("suspect-key").hidden = !ownPositionSuspects(state).length;
  const accusers = new Map();
  for (const [accuser, subject] of accusations(state)) {
    if (!accusers.has(subject)) accusers.set(subject, []);
    accusers.get(subject).push(accuser);
  }
  const lines = [...accusers].sort(([a], [b]) => a - b).map(([subject, ids]) => {
    const by = ids.length > MAX_LISTED ? `${count(ids.length)} agents` : ids.join(", ");
    return hypotheses ? `“${hypotheses[subject]}” is confirmed by ${by}` : `Agent ${subject} is accused by ${by}`;
  });
  lines.push(...ownPositionSuspects(state).map((id) => `Agent ${id} suspects its own position`));
  byId("accusations").replaceChildren(...lines.map((line) => element("li", {}, line)));
}

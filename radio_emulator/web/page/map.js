// The map: the ground, the ranges, the links, who accuses whom, and the nodes on top.

import { blank, font, palette } from "./canvas.js";
import { View } from "./view.js";

const MANY_NODES = 24; // past this, ranges and accusations are drawn for the chosen nodes alone
const MOST_RULED_CELLS = 60;
const LONGEST_GLIDE_MS = 400;

export class NodeMap {
  #canvas; #setup; #layers; #view; #state; #colours; #context;
  #from = new Map();
  #to = new Map();
  #pixels = new Map();
  #shownAt = 0;
  #glideMs = 0;
  #isDue = false;
  /** The ids of the listener and the sender that the user has picked. */
  chosen = [];

  /** `layers()` gives the names of those that are switched on. */
  constructor(canvas, setup, { layers, onPick }) {
    [this.#canvas, this.#setup, this.#layers] = [canvas, setup, layers];
    this.#view = new View(canvas, {
      onChange: () => this.redraw(),
      onClick: (pixel) => onPick(this.#nodeAt(pixel)),
    });
    const ground = setup.size ? [[0, 0], setup.size.map((side) => side - 1)] : [];
    for (const cell of [...ground, ...setup.obstacles.flat()]) this.#view.include(cell, 0.5);
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  /** Nodes glide to the next state's places, and jump to those of any other. */
  show(state) {
    const now = performance.now();
    const advance = state.step - (this.#state?.step ?? -Infinity);
    if (advance !== 0) {
      this.#from = this.#placesAt(now);
      this.#glideMs = advance > 0 && advance <= 5 ? Math.min(now - this.#shownAt, LONGEST_GLIDE_MS) : 0;
      this.#shownAt = now;
    }
    [this.#state, this.#to] = [state, placesIn(state, this.#setup)];
    for (const { id, radio_range: range } of this.#setup.nodes) {
      const margin = this.#setup.size ? 0 : Math.max(0, range ?? 0);
      if (this.#to.has(id)) this.#view.include(this.#to.get(id), margin);
    }
    this.redraw();
  }

  redraw() {
    if (this.#isDue || !this.#state) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#draw(performance.now());
      if (performance.now() < this.#shownAt + this.#glideMs + 20) this.redraw();
    });
  }

  get #radius() {
    return this.#setup.nodes.length > MANY_NODES ? Math.min(11, Math.max(4, this.#view.scale * 0.6)) : 12;
  }

  #placesAt(now) {
    const done = this.#glideMs ? Math.min(1, (now - this.#shownAt) / this.#glideMs) : 1;
    const between = (from, to) => to.map((end, axis) => from[axis] + (end - from[axis]) * done);
    return new Map([...this.#to].map(([id, to]) => [id, between(this.#from.get(id) ?? to, to)]));
  }

  #nodeAt([x, y]) {
    const distances = [...this.#pixels].map(([id, [px, py]]) => [Math.hypot(px - x, py - y), id]);
    const [distance, id] = distances.sort((a, b) => a[0] - b[0])[0] ?? [];
    return distance < this.#radius + 6 ? id : undefined;
  }

  #isInFocus(id) {
    return this.chosen.length ? this.chosen.includes(id) : this.#setup.nodes.length <= MANY_NODES;
  }

  #draw(now) {
    const layers = this.#layers();
    [this.#context, this.#colours] = [blank(this.#canvas), palette()];
    this.#view.fit();
    this.#pixels = new Map([...this.#placesAt(now)].map(([id, at]) => [id, this.#view.pixel(at)]));
    fanOut(this.#pixels, this.#radius);
    this.#drawGround();
    if (layers.has("ranges")) this.#drawRanges();
    this.#drawHazards();
    if (layers.has("barred")) this.#drawLinks(true);
    if (layers.has("links")) this.#drawLinks(false);
    if (layers.has("accusations") && !this.#setup.hypotheses) this.#drawAccusations();
    this.#drawNodes();
  }

  /** One path for all the shapes of a kind, which is what keeps a large team smooth. */
  #paint({ fill, stroke, alpha = 1, width = 1, dash = [] }, trace) {
    const context = this.#context;
    context.beginPath();
    trace(context);
    Object.assign(context, { globalAlpha: alpha, lineWidth: width, fillStyle: fill, strokeStyle: stroke });
    context.setLineDash(dash);
    if (fill) context.fill();
    if (stroke) context.stroke();
    context.globalAlpha = 1;
  }

  #traceCells(context, [[x0, y0], [x1, y1]]) {
    const corner = this.#view.pixel([Math.min(x0, x1) - 0.5, Math.max(y0, y1) + 0.5]);
    context.rect(...corner, ...[x1 - x0, y1 - y0].map((n) => (Math.abs(n) + 1) * this.#view.scale));
  }

  #drawGround() {
    if (!this.#setup.size) return;
    const [right, top] = this.#setup.size.map((side) => side - 1);
    this.#paint({ stroke: this.#colours.rule, alpha: 0.7 }, (context) => {
      this.#traceCells(context, [[0, 0], [right, top]]);
      if (Math.max(right, top) >= MOST_RULED_CELLS) return;
      for (let x = 1; x <= right; x += 2) this.#traceCells(context, [[x, 0], [x, top]]);
      for (let y = 1; y <= top; y += 2) this.#traceCells(context, [[0, y], [right, y]]);
    });
  }

  #drawRanges() {
    const { nodes, propagation } = this.#setup;
    const { link, muted } = this.#colours;
    const cellEdge = this.#state.agents ? 0.5 : 0; // on a grid, a square takes in whole cells
    const pixels = (cells) => Math.min(cells * this.#view.scale, 1e6);
    for (const { id, radio_range: radio, sensor_range: sensor } of nodes) {
      if (!this.#isInFocus(id) || !this.#pixels.has(id)) continue;
      const at = this.#pixels.get(id);
      const reach = (context) =>
        propagation === "square" ? square(context, at, pixels(radio + cellEdge)) : disc(context, at, pixels(radio));
      if (radio > 0) {
        this.#paint({ fill: link, alpha: 0.04 }, reach);
        this.#paint({ stroke: link, alpha: this.chosen.length ? 0.6 : 0.2 }, reach);
      }
      if (sensor > 0 && this.chosen.length) {
        this.#paint({ stroke: muted, dash: [2, 3] }, (context) => square(context, at, pixels(sensor + 0.5)));
      }
    }
  }

  #drawHazards() {
    const { obstacle, barred } = this.#colours;
    this.#paint({ fill: obstacle }, (context) => {
      for (const corners of this.#setup.obstacles) this.#traceCells(context, corners);
    });
    for (const { centre, radius } of this.#state.jams) {
      const area = (context) => disc(context, this.#view.pixel(centre), radius * this.#view.scale);
      this.#paint({ fill: barred, alpha: 0.16 }, area);
      this.#paint({ stroke: barred, dash: [6, 4] }, area);
    }
  }

  /** A link that goes both ways is one line. One that goes one way has an arrow. */
  #drawLinks(areBarred) {
    const links = this.#state.links.filter((link) => Boolean(link.barrier) === areBarred);
    const pairs = new Set(links.map(({ sender, listener }) => `${sender} ${listener}`));
    const isDense = this.#setup.nodes.length > MANY_NODES;
    const style = areBarred ? { stroke: this.#colours.barred, dash: [4, 4] } : { stroke: this.#colours.link };
    this.#paint({ ...style, width: isDense ? 1 : 1.8, alpha: isDense ? 0.45 : 0.9 }, (context) => {
      for (const { sender, listener } of links) {
        const isMutual = pairs.has(`${listener} ${sender}`);
        if (!isMutual || sender < listener) this.#traceLine(context, sender, listener, { arrow: !isMutual });
      }
    });
  }

  #drawAccusations() {
    this.#paint({ stroke: this.#colours.accused, alpha: 0.5 }, (context) => {
      for (const [accuser, accused] of accusations(this.#state)) {
        if (this.#isInFocus(accuser) || this.#isInFocus(accused)) {
          this.#traceLine(context, accuser, accused, { arrow: true, bend: 0.12 });
        }
      }
    });
  }

  #traceLine(context, from, to, { arrow, bend = 0 }) {
    if (!this.#pixels.has(from) || !this.#pixels.has(to)) return;
    const [[x0, y0], [x1, y1]] = [this.#pixels.get(from), this.#pixels.get(to)];
    if (x0 === x1 && y0 === y1) return;
    const via = [(x0 + x1) / 2 + (y1 - y0) * bend, (y0 + y1) / 2 - (x1 - x0) * bend];
    const back = Math.atan2(via[1] - y1, via[0] - x1);
    const along = ([x, y], angle, length) => [x + length * Math.cos(angle), y + length * Math.sin(angle)];
    const tip = along([x1, y1], back, arrow ? this.#radius + 3 : 0);
    context.moveTo(x0, y0);
    if (bend) context.quadraticCurveTo(...via, ...tip);
    else context.lineTo(...tip);
    for (const turn of arrow ? [-0.4, 0.4] : []) {
      context.moveTo(...tip);
      context.lineTo(...along(tip, back + turn, 8));
    }
  }

  /** Filled red in step with the share of good agents that accuse it. Dotted if it is down. */
  #drawNodes() {
    const { paper, ink, muted, link, accused } = this.#colours;
    const { nodes, compromised = [] } = this.#state;
    const shares = this.#setup.hypotheses ? new Map() : accusedShares(this.#state);
    const [context, radius] = [this.#context, this.#radius];
    context.font = font(Math.round(radius), 600);
    for (const { id, up } of nodes.filter((node) => this.#pixels.has(node.id))) {
      const [at, share] = [this.#pixels.get(id), shares.get(id) ?? 0];
      const body = (path) => (compromised.includes(id) ? square : disc)(path, at, radius);
      if (this.chosen.includes(id)) this.#paint({ fill: link, alpha: 0.35 }, (path) => disc(path, at, radius + 8));
      this.#paint({ fill: paper }, body);
      if (share) this.#paint({ fill: accused, alpha: 0.25 + 0.75 * share }, body);
      this.#paint({ stroke: up ? ink : muted, width: 1.5, dash: up ? [] : [2, 3] }, body);
      context.fillStyle = share > 0.6 ? paper : up ? ink : muted;
      if (radius >= 7) context.fillText(id, at[0], at[1] + 0.5, 1.8 * radius);
    }
  }
}

/** Where links do not go by distance and nobody has a place of its own, the nodes stand in a ring. */
function placesIn({ nodes }, { propagation }) {
  const isAbstract = ["table", "schedule"].includes(propagation)
    && new Set(nodes.map(({ position }) => String(position))).size === 1;
  const onRing = (n) => [Math.sin, Math.cos].map((axis) => 10 * axis((2 * Math.PI * n) / nodes.length));
  const places = nodes.map(({ id, position }, n) => [id, isAbstract ? onRing(n) : position]);
  return new Map(places.filter(([, place]) => place));
}

/** Nodes in one place would hide each other. */
function fanOut(pixels, radius) {
  for (const crowd of Map.groupBy(pixels.values(), String).values()) {
    for (const [n, at] of crowd.length > 1 ? crowd.entries() : []) {
      at[0] += 0.8 * radius * Math.cos((2 * Math.PI * n) / crowd.length);
      at[1] += 0.8 * radius * Math.sin((2 * Math.PI * n) / crowd.length);
    }
  }
}

function goodAgents({ agents = [], compromised }) {
  return agents.filter(({ id }) => !compromised.includes(id));
}

/** Pairs of a good agent and one whom it accuses. What a liar accuses means nothing. */
export function accusations(state) {
  return goodAgents(state).flatMap(({ id, accused }) => accused.map((other) => [id, other]));
}

function accusedShares(state) {
  const [shares, each] = [new Map(), 1 / goodAgents(state).length];
  for (const [, id] of accusations(state)) shares.set(id, (shares.get(id) ?? 0) + each);
  return shares;
}

function disc(context, [x, y], radius) {
  context.arc(x, y, radius, 0, 2 * Math.PI);
}

function square(context, [x, y], half) {
  context.rect(x - half, y - half, 2 * half, 2 * half);
}

// The map draws the grid, the ranges, the links and the accusations, with the nodes on top.

import { clearedContext, font, palette } from "./canvas.js";
import { View } from "./view.js";

const MANY_NODES = 24; // With more, ranges and accusations are drawn for the chosen nodes alone.
const MAX_RULED_CELLS = 60;
const MAX_ANIMATION_MS = 400;
const SCALE_PIXELS = 150;

export class NodeMap {
  #canvas; #setup; #layers; #view; #state; #colours; #context;
  #from = new Map();
  #to = new Map();
  #pixels = new Map();
  #shownAt = 0;
  #animationMs = 0;
  #isDrawPending = false;
  /** The ids of the listener and the sender that the user has picked. */
  chosen = [];

  /** `layers()` returns the names of the layers that are switched on. */
  constructor(canvas, setup, { layers, onPick }) {
    this.#canvas = canvas;
    this.#setup = setup;
    this.#layers = layers;
    this.#view = new View(canvas, {
      onChange: () => this.redraw(),
      onClick: (pixel) => onPick(this.#nodeAt(pixel)),
    });
    const corners = setup.size ? [[0, 0], setup.size.map((side) => side - 1)] : [];
    for (const cell of [...corners, ...setup.obstacles.flat()]) this.#view.include(cell, 0.5);
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  /** Show a state. Nodes move smoothly to one a few steps ahead, and jump to any other. */
  show(state) {
    const now = performance.now();
    const advance = state.step - (this.#state?.step ?? -Infinity);
    if (advance !== 0) {
      this.#from = this.#positionsAt(now);
      this.#animationMs = advance > 0 && advance <= 5 ? Math.min(now - this.#shownAt, MAX_ANIMATION_MS) : 0;
      this.#shownAt = now;
    }
    this.#state = state;
    this.#to = positionsIn(state, this.#setup);
    for (const { id, radio_range: range } of this.#setup.nodes) {
      // A team's radios may reach a hundred times as far as its vehicles go.
      const margin = this.#setup.size || state.agents ? 0 : Math.max(0, range ?? 0);
      if (this.#to.has(id)) this.#view.include(this.#to.get(id), margin);
    }
    this.redraw();
  }

  redraw() {
    if (this.#isDrawPending || !this.#state) return;
    this.#isDrawPending = true;
    requestAnimationFrame(() => {
      this.#isDrawPending = false;
      this.#draw(performance.now());
      if (performance.now() < this.#shownAt + this.#animationMs + 20) this.redraw();
    });
  }

  get #radius() {
    return this.#setup.nodes.length > MANY_NODES ? Math.min(11, Math.max(4, this.#view.scale * 0.6)) : 12;
  }

  #positionsAt(now) {
    const done = this.#animationMs ? Math.min(1, (now - this.#shownAt) / this.#animationMs) : 1;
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
    this.#context = clearedContext(this.#canvas);
    this.#colours = palette();
    this.#view.fit();
    this.#pixels = new Map([...this.#positionsAt(now)].map(([id, at]) => [id, this.#view.pixel(at)]));
    spreadOverlapping(this.#pixels, this.#radius);
    this.#drawGrid();
    if (layers.has("ranges")) this.#drawRanges();
    this.#drawObstaclesAndJams();
    if (layers.has("barred")) this.#drawLinks(true);
    if (layers.has("links")) this.#drawLinks(false);
    if (layers.has("accusations") && !this.#setup.hypotheses) this.#drawAccusations();
    this.#drawNodes();
    if (this.#state.agents && !this.#setup.size && !isAbstract(this.#state, this.#setup)) this.#drawScale();
  }

  /** Draw all the shapes of a kind as one path, which keeps a large team smooth. */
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

  #drawGrid() {
    if (!this.#setup.size) return;
    const [right, top] = this.#setup.size.map((side) => side - 1);
    this.#paint({ stroke: this.#colours.rule, alpha: 0.7 }, (context) => {
      this.#traceCells(context, [[0, 0], [right, top]]);
      if (Math.max(right, top) >= MAX_RULED_CELLS) return;
      for (let x = 1; x <= right; x += 2) this.#traceCells(context, [[x, 0], [x, top]]);
      for (let y = 1; y <= top; y += 2) this.#traceCells(context, [[0, y], [right, y]]);
    });
  }

  /** With no grid, a bar of a round length shows how large the map is. */
  #drawScale() {
    const pixelsPerMetre = this.#view.scale / this.#setup.cell_metres;
    const power = 10 ** Math.floor(Math.log10(SCALE_PIXELS / pixelsPerMetre));
    const metres = [5, 2, 1].map((digit) => digit * power).find((n) => n * pixelsPerMetre <= SCALE_PIXELS) ?? power;
    const [left, bottom, length] = [16, this.#canvas.clientHeight - 8, metres * pixelsPerMetre];
    this.#paint({ fill: this.#colours.muted }, (context) => context.rect(left, bottom, length, 2));
    this.#context.font = font(12);
    this.#context.fillText(`${metres.toLocaleString("en")} m`, left + length / 2, bottom - 9);
  }

  #drawRanges() {
    const { nodes, propagation } = this.#setup;
    const { link, muted } = this.#colours;
    const cellEdge = this.#state.agents ? 0.5 : 0; // On a grid, a square covers whole cells.
    const pixels = (cells) => Math.min(cells * this.#view.scale, 1e6);
    for (const { id, radio_range: radio, sensor_range: sensor } of nodes) {
      if (!this.#isInFocus(id) || !this.#pixels.has(id)) continue;
      const at = this.#pixels.get(id);
      const outline = (context) =>
        propagation === "square" ? square(context, at, pixels(radio + cellEdge)) : disc(context, at, pixels(radio));
      if (radio > 0) {
        this.#paint({ fill: link, alpha: 0.04 }, outline);
        this.#paint({ stroke: link, alpha: this.chosen.length ? 0.6 : 0.2 }, outline);
      }
      if (sensor > 0 && this.chosen.length) {
        this.#paint({ stroke: muted, dash: [2, 3] }, (context) => square(context, at, pixels(sensor + 0.5)));
      }
    }
  }

  #drawObstaclesAndJams() {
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
    if (!arrow) return;
    for (const turn of [-0.4, 0.4]) {
      context.moveTo(...tip);
      context.lineTo(...along(tip, back + turn, 8));
    }
  }

  /** A node is redder the more good agents accuse it, has a dotted rim if it is down, and a ring if it suspects its position. */
  #drawNodes() {
    const { paper, ink, muted, link, accused, barred } = this.#colours;
    const { nodes, compromised = [] } = this.#state;
    const shares = this.#setup.hypotheses ? new Map() : accusedShares(this.#state);
    const suspects = ownPositionSuspects(this.#state);
    const [context, radius] = [this.#context, this.#radius];
    context.font = font(Math.round(radius), 600);
    for (const { id, up } of nodes.filter((node) => this.#pixels.has(node.id))) {
      const [at, share] = [this.#pixels.get(id), shares.get(id) ?? 0];
      const body = (path) => (compromised.includes(id) ? square : disc)(path, at, radius);
      if (this.chosen.includes(id)) this.#paint({ fill: link, alpha: 0.35 }, (path) => disc(path, at, radius + 8));
      if (suspects.includes(id)) this.#paint({ stroke: barred, width: 3 }, (path) => disc(path, at, 1.7 * radius));
      this.#paint({ fill: paper }, body);
      if (share) this.#paint({ fill: accused, alpha: 0.25 + 0.75 * share }, body);
      this.#paint({ stroke: up ? ink : muted, width: 1.5, dash: up ? [] : [2, 3] }, body);
      context.fillStyle = share > 0.6 ? paper : up ? ink : muted;
      if (radius >= 7) context.fillText(id, at[0], at[1] + 0.5, 1.8 * radius);
    }
  }
}

/** Return whether positions mean nothing, since all the nodes share one and links ignore distance. */
function isAbstract({ nodes, agents }, { propagation }) {
  const awaitsFixes = agents && !nodes[0].position;
  return ["table", "schedule"].includes(propagation) && !awaitsFixes
    && new Set(nodes.map(({ position }) => String(position))).size === 1;
}

/** Return the nodes' positions, or places on a ring if those mean nothing. */
function positionsIn(state, setup) {
  const [{ nodes }, isRing] = [state, isAbstract(state, setup)];
  const onRing = (n) => [Math.sin, Math.cos].map((axis) => 10 * axis((2 * Math.PI * n) / nodes.length));
  const places = nodes.map(({ id, position }, n) => [id, isRing ? onRing(n) : position]);
  return new Map(places.filter(([, place]) => place));
}

/** Move apart the nodes that share a position, which would hide each other. */
function spreadOverlapping(pixels, radius) {
  for (const group of Map.groupBy(pixels.values(), String).values()) {
    if (group.length === 1) continue;
    for (const [n, at] of group.entries()) {
      at[0] += 0.8 * radius * Math.cos((2 * Math.PI * n) / group.length);
      at[1] += 0.8 * radius * Math.sin((2 * Math.PI * n) / group.length);
    }
  }
}

function goodAgents({ agents = [], compromised }) {
  return agents.filter(({ id }) => !compromised.includes(id));
}

/** Return the pairs of a good agent and one that it accuses. An adversary's accusations mean nothing. */
export function accusations(state) {
  return goodAgents(state).flatMap(({ id, accused }) => accused.map((other) => [id, other]));
}

/** Return the agents that suspect their own positions. A spoofed one is honest, unlike an adversary. */
export function ownPositionSuspects({ agents = [], compromised, spoofed }) {
  const isHonest = (id) => spoofed.includes(id) || !compromised.includes(id);
  return agents.filter((agent) => agent.own_position_suspect && isHonest(agent.id)).map(({ id }) => id);
}

function accusedShares(state) {
  const shares = new Map();
  const each = 1 / goodAgents(state).length;
  for (const [, id] of accusations(state)) shares.set(id, (shares.get(id) ?? 0) + each);
  return shares;
}

function disc(context, [x, y], radius) {
  context.arc(x, y, radius, 0, 2 * Math.PI);
}

function square(context, [x, y], half) {
  context.rect(x - half, y - half, 2 * half, 2 * half);
}

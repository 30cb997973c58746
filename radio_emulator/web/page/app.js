// The page polls the emulator for one step at a time, and shows it. The slider picks the step.

import { ApiError, ConnectionError, get, post } from "./api.js";
import { Beliefs } from "./beliefs.js";
import { NodeMap } from "./map.js";
import { byId, showAccusations, showCounters, showPartition, showSetup, showWhy } from "./panels.js";

const POLL_MS = 50;
const RETRY_MS = 1000;
const ENDED = "The emulator has stopped. “skyjury replay RUN” shows a team's run to its last step.";

class Page {
  #setup; #map; #beliefs; #status; #shown;
  /** The step on the slider, or null to follow the present. */
  #wanted = null;
  /** While a replay plays, this holds the time and the step at which it began. */
  #playing = null;
  #commandError = "";
  #isWaiting = false;

  constructor(setup, status) {
    this.#setup = setup;
    this.#status = status;
    showSetup(setup);
    const layers = () => new Set([...document.querySelectorAll("#layers :checked")].map((box) => box.name));
    this.#map = new NodeMap(byId("map"), setup, { layers, onPick: (id) => this.#pick(id) });
    this.#beliefs = new Beliefs(byId("beliefs"), byId("cell"), setup);
    if (this.#isReplay) this.#wanted = 0;
    this.#addHandlers();
  }

  get #isReplay() {
    return this.#status.status === "replay";
  }

  get #pair() {
    return { listener: byId("listener").value, sender: byId("sender").value };
  }

  async refresh() {
    this.#status = await get("status");
    const step = this.#stepToShow();
    // A step may have been read while it was still being written, so each is asked for again in time.
    const wanted = JSON.stringify([step, this.#pair, this.#isReplay || Math.floor(Date.now() / RETRY_MS)]);
    if (wanted !== this.#shown) {
      const { listener, sender } = this.#pair;
      const [state, why] = await Promise.all([
        get("state", { step }),
        listener === sender ? null : get("why", { listener, sender, step }),
      ]);
      // A recording has no positions before its first step, so its replay opens there.
      const isOpening = this.#shown === undefined && this.#isReplay && this.#wanted === 0;
      if (isOpening && !state.nodes.some(({ position }) => position)) this.#seek(1);
      this.#show(state, why);
      this.#shown = wanted;
    }
    this.#showControls(step);
  }

  #stepToShow() {
    const { first_step: first, last_step: last } = this.#status;
    if (this.#playing) {
      const { since, from } = this.#playing;
      const stepMs = Math.min(Math.max(1000 * this.#setup.step_seconds, 10), 500);
      this.#wanted = Math.min(last, from + Math.floor((performance.now() - since) / stepMs));
      if (this.#wanted === last) this.#playing = null;
    }
    // The oldest steps of a long run are dropped as it goes, so keep clear of them.
    return Math.min(Math.max(this.#wanted ?? last, first ? first + 50 : 0), last);
  }

  #show(state, why) {
    document.body.classList.toggle("has-team", Boolean(state.agents));
    this.#isWaiting = !this.#isReplay && state.last_step === 0 && state.agents?.length === 0;
    this.#map.show(state);
    showCounters(state.counters, state.step);
    showPartition(state.partition);
    showWhy(why);
    if (state.agents) {
      this.#beliefs.show(state);
      byId("as-of").textContent = state.beliefs_step < state.step ? `as recorded at step ${state.beliefs_step}` : "";
      showAccusations(state, this.#setup);
    }
  }

  #showControls(step) {
    const { status, first_step: min, last_step: max } = this.#status;
    const { steps, step_seconds: seconds } = this.#setup;
    const isRunning = this.#isReplay ? this.#playing : status === "running";
    byId("status").textContent = this.#isWaiting ? "waiting for the daemons" : status;
    byId("play").disabled = byId("step").disabled = false;
    byId("problem").textContent = this.#commandError;
    document.body.classList.remove("has-ended");
    byId("play").textContent = isRunning ? "Pause" : this.#isReplay ? "Play" : "Resume";
    byId("present").hidden = this.#isReplay || this.#wanted === null;
    Object.assign(byId("time"), { min, max, value: this.#wanted ?? step });
    byId("clock").value = `step ${step}${steps ? ` of ${steps}` : ""}, ${(step * seconds).toFixed(1)} s`;
  }

  #addHandlers() {
    byId("play").onclick = () => {
      if (this.#isReplay) this.#playOrPause();
      else this.#sendCommand(this.#status.status === "running" ? "pause" : "resume");
    };
    byId("step").onclick = () => {
      if (this.#isReplay) this.#seek(Math.min(this.#wanted + 1, this.#status.last_step));
      else this.#sendCommand("step");
    };
    byId("time").oninput = ({ target }) => this.#seek(target.valueAsNumber);
    byId("present").onclick = () => this.#seek(null);
    byId("layers").onchange = () => this.#map.redraw();
    byId("listener").onchange = byId("sender").onchange = () => this.#choose(Object.values(this.#pair).map(Number));
    const invalidate = () => (this.#shown = null);
    matchMedia("(prefers-color-scheme: dark)").onchange = onresize = invalidate;
  }

  #seek(step) {
    this.#wanted = step;
    this.#playing = null;
  }

  #playOrPause() {
    const from = this.#wanted < this.#status.last_step ? this.#wanted : 0;
    this.#playing = this.#playing ? null : { since: performance.now(), from };
  }

  async #sendCommand(name) {
    this.#seek(null);
    this.#commandError = await post(name).then(() => "", (error) => error.message);
  }

  /** The first click picks the listener and the second the sender. A click on no node clears both. */
  #pick(id) {
    const [first, second] = this.#map.chosen;
    const isSecond = first !== undefined && second === undefined && id !== first;
    if (id !== undefined) byId(isSecond ? "sender" : "listener").value = id;
    this.#choose(id === undefined ? [] : isSecond ? [first, id] : [id]);
  }

  #choose(ids) {
    this.#map.chosen = ids;
    this.#map.redraw();
  }
}

async function poll() {
  let page;
  for (;;) {
    const began = performance.now();
    let delayMs = RETRY_MS;
    try {
      page ??= new Page(await get("setup"), await get("status"));
      await page.refresh();
      // The emulator has frames to deliver, so most of its time is left to it.
      delayMs = Math.max(POLL_MS, 2 * (performance.now() - began));
    } catch (error) {
      const hasStopped = error instanceof ConnectionError;
      if (!hasStopped && !(error instanceof ApiError)) reportError(error);
      byId("status").textContent = hasStopped ? "ended" : "refused";
      byId("problem").textContent = hasStopped ? ENDED : error.message;
      byId("play").disabled = byId("step").disabled = hasStopped;
      document.body.classList.toggle("has-ended", hasStopped);
    }
    await new Promise((resolve) => setTimeout(resolve, delayMs));
  }
}

poll();

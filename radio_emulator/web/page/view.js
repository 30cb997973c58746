// The view decides which part of the world is on the screen. North is up. The wheel zooms, and a drag pans.

const MARGIN_PIXELS = 26;
const DRAG_PIXELS = 4;

export class View {
  #canvas;
  #bounds = [Infinity, Infinity, -Infinity, -Infinity];
  #zoom = 1;
  #pan = [0, 0];
  #origin = [0, 0];
  /** The side of a cell, in pixels. */
  scale = 1;

  constructor(canvas, { onChange, onClick }) {
    this.#canvas = canvas;
    let dragged = 0;
    canvas.addEventListener("pointerdown", () => (dragged = 0));
    canvas.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
      if (!buttons) return;
      dragged += Math.hypot(movementX, movementY);
      this.#pan = [this.#pan[0] + movementX, this.#pan[1] + movementY];
      onChange();
    });
    canvas.addEventListener("click", (event) => {
      if (dragged < DRAG_PIXELS) onClick([event.offsetX, event.offsetY]);
    });
    canvas.addEventListener("dblclick", () => {
      [this.#zoom, this.#pan] = [1, [0, 0]];
      onChange();
    });
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoomAt([event.offsetX, event.offsetY], Math.exp(-event.deltaY / 500));
      onChange();
    }, { passive: false });
  }

  /** Widen the view to include a point. It never shrinks, so it stays steady as nodes move. */
  include([x, y], margin = 0) {
    const [left, bottom, right, top] = this.#bounds;
    this.#bounds = [
      Math.min(left, x - margin), Math.min(bottom, y - margin),
      Math.max(right, x + margin), Math.max(top, y + margin),
    ];
  }

  /** Fit the view to the canvas. Call this before each drawing, since the size may have changed. */
  fit() {
    const [left, bottom, right, top] = this.#bounds[0] < Infinity ? this.#bounds : [0, 0, 1, 1];
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const room = (pixels, cells) => Math.max(1, pixels - 2 * MARGIN_PIXELS) / Math.max(1, cells);
    this.scale = this.#zoom * Math.min(room(width, right - left), room(height, top - bottom));
    this.#origin = [
      width / 2 + this.#pan[0] - (this.scale * (left + right)) / 2,
      height / 2 + this.#pan[1] + (this.scale * (bottom + top)) / 2,
    ];
  }

  pixel([x, y]) {
    return [this.#origin[0] + x * this.scale, this.#origin[1] - y * this.scale];
  }

  #zoomAt([x, y], wanted) {
    const factor = Math.min(Math.max(this.#zoom * wanted, 0.25), 10_000) / this.#zoom;
    const fromCentre = [x - this.#canvas.clientWidth / 2, y - this.#canvas.clientHeight / 2];
    this.#pan = this.#pan.map((pan, axis) => fromCentre[axis] + (pan - fromCentre[axis]) * factor);
    this.#zoom *= factor;
  }
}

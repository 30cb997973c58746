// What the map and the table of beliefs share.

const COLOURS = ["paper", "rule", "ink", "muted", "link", "barred", "accused", "cleared", "obstacle"];

/** The style sheet's colours, which follow the system's light or dark. */
export function palette() {
  const style = getComputedStyle(document.documentElement);
  return Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
}

/** A blank context that draws in CSS pixels, and is sharp on any screen. */
export function blank(canvas) {
  const ratio = devicePixelRatio;
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((n) => Math.round(n * ratio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(ratio, ratio);
  return Object.assign(context, { textAlign: "center", textBaseline: "middle" });
}

export function font(pixels, weight = 400) {
  return `${weight} ${pixels}px system-ui, sans-serif`;
}

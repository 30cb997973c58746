// The map and the table of beliefs share these drawing helpers.

const COLOURS = ["paper", "rule", "ink", "muted", "link", "barred", "accused", "cleared", "obstacle"];

/** Return the style sheet's colours, which follow the system's light or dark theme. */
export function palette() {
  const style = getComputedStyle(document.documentElement);
  return Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
}

/** Return a blank context that draws in CSS pixels, and is sharp on any screen. */
export function clearedContext(canvas) {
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

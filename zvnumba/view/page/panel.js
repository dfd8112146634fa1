// The controls around the picture: views, colour, sliders and time.

import { compact, element, make, typed } from "./dom.js";

/** @typedef {import("./api.js").Store} Store */
/** @typedef {import("./camera.js").Pose} Pose */
/** @typedef {import("./settings.js").Settings} Settings */

/**
 * @typedef {object} Host
 * @property {(changes: Partial<Settings>) => void} change
 * @property {(changes: Partial<Pose>) => void} turn
 * @property {() => void} frameAll
 */

const BUDGETS = [2.5e5, 5e5, 1e6, 3e6, 6e6, 1e7, 2e7];

const color = typed("color", HTMLSelectElement);
const budget = typed("budget", HTMLSelectElement);
const up = typed("up", HTMLSelectElement);
const size = typed("size", HTMLInputElement);
const shading = typed("shading", HTMLInputElement);
const perspective = typed("perspective", HTMLInputElement);
const step = typed("step", HTMLInputElement);
const allSteps = typed("all-steps", HTMLInputElement);

/**
 * Fills the panel for a store, and passes on what the user does with it.
 * @param {Store} store
 * @param {Host} host
 */
export function setUpPanel(store, host) {
  const isFlat = store.drawnAxes.length < 3;
  document.title = `${store.name} – zvnumba`;
  element("name").textContent = store.name;
  const count = `${compact(store.vertices)} ${store.geometry === "point_cloud" ? "points" : "vertices"}`;
  const kind = store.geometry === "point_cloud" ? null : store.geometry;
  element("about").textContent = [kind, count, store.crs].filter(Boolean).join(" · ");
  typed("panel", HTMLDetailsElement).open = innerWidth >= 640;
  for (const row of document.querySelectorAll(".solid")) row.toggleAttribute("hidden", isFlat);
  element("size-row").hidden = store.geometry === "mesh";

  for (const [name, [azimuth, elevation]] of isFlat ? [] : Object.entries(store.views)) {
    const onclick = () => host.turn({ azimuth, elevation, perspective: name === "oblique" });
    element("views").append(make("button", { onclick }, name));
  }
  element("views").append(
    make("button", { onclick: host.frameAll, title: "Show all of it" }, "fit"),
  );

  color.append(...["auto", ...store.colors].map((name) => new Option(name, name)));
  up.append(...store.drawnAxes.slice(1).map((axis) => new Option(store.axes[axis])));
  color.onchange = () => host.change({ color: color.value, hidden: new Set() });
  budget.onchange = () => host.change({ budget: Number(budget.value) });
  size.oninput = () => host.change({ size: size.valueAsNumber });
  shading.oninput = () => host.change({ shading: shading.valueAsNumber });
  up.onchange = () => host.turn({ yUp: up.selectedIndex === 0 });
  perspective.onchange = () => host.turn({ perspective: perspective.checked });

  element("time").hidden = !store.slider;
  step.max = String((store.slider?.steps ?? 1) - 1);
  step.value = "0";
  step.oninput = () => host.change({ step: step.valueAsNumber });
  allSteps.onchange = () => host.change({ step: allSteps.checked ? null : step.valueAsNumber });
}

/**
 * @param {Store} store
 * @param {Settings} settings
 */
export function showSettings({ slider, axes }, settings) {
  const budgets = [...new Set([...BUDGETS, settings.budget])].sort((a, b) => a - b);
  budget.replaceChildren(...budgets.map((count) => new Option(compact(count), String(count))));
  budget.value = String(settings.budget);
  color.value = settings.color;
  size.valueAsNumber = settings.size;
  shading.valueAsNumber = settings.shading;
  if (!slider) return;
  allSteps.checked = settings.step === null;
  if (settings.step !== null) step.valueAsNumber = settings.step;
  element("time-text").textContent = `${axes[slider.axis]}: ${describeStep(slider, settings.step)}`;
}

/**
 * @param {import("./api.js").Slider} slider
 * @param {number | null} shown
 */
function describeStep({ start, width, frames }, shown) {
  if (shown === null) return "all";
  const decimals = Math.min(Math.max(Math.ceil(2 - Math.log10(width)), 0), 100);
  /** @param {number} steps */
  const at = (steps) => Number((start + steps * width).toFixed(decimals));
  return frames ? `${at(shown + 0.5)}` : `${at(shown)} to ${at(shown + 1)}`;
}

/** Returns the pixels at the left that a view of everything leaves to the panel. */
export function coveredByPanel() {
  const { right, bottom } = element("panel").getBoundingClientRect();
  return bottom > innerHeight / 4 && right < innerWidth / 2 ? right : 0;
}

/** @param {Pose} pose */
export function showPose(pose) {
  perspective.checked = pose.perspective;
  up.selectedIndex = pose.yUp ? 0 : 1;
}

/** @param {string} name The choice that `auto` came to. */
export function showAutomaticColor(name) {
  color.options[0].text = `auto (${name})`;
}

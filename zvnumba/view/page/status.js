// What the page says of itself: the scale bar, what is on screen, and what went wrong.

import { compact, element, make } from "./dom.js";

/** @typedef {import("./api.js").Store} Store */

const SCALE_PIXELS = 140;
const MOST_MESSAGES = 5;
const PRIMITIVES = ["points", "segments", "triangles"];

/**
 * Shows a round length. In perspective it is true at the depth of the camera's target.
 * @param {import("./camera.js").Camera} camera
 * @param {Store} store
 */
export function showScale(camera, { unit }) {
  const pixel = camera.pose.span / camera.height;
  const power = 10 ** Math.floor(Math.log10(SCALE_PIXELS * pixel));
  const length = power * ([5, 2].find((factor) => factor * power <= SCALE_PIXELS * pixel) ?? 1);
  element("scale-text").textContent = `${Number(length.toPrecision(1))} ${unit}`;
  element("scale-bar").style.width = `${length / pixel}px`;
}

/**
 * Says which levels and how many points are on screen, in words and as `data-` attributes.
 * @param {import("./choose.js").Draw[]} draws
 * @param {boolean} isLoading
 * @param {boolean} isCut
 */
export function showStatus(draws, isLoading, isCut) {
  const shown = draws.filter(({ count }) => count > 0);
  const corners = shown[0]?.tile.loaded?.content.corners ?? 1;
  const drawn = shown.reduce((sum, { count }) => sum + count / corners, 0);
  const levels = [...new Set(shown.map(({ tile }) => tile.level ?? 0))].sort((a, b) => a - b);
  const share = shown.reduce((least, { tile }) => Math.min(least, tile.share), 1);
  const parts = [`${compact(drawn)} ${PRIMITIVES[corners - 1]}`];
  if (levels.length === 1) parts.push(`level ${levels[0]}`);
  if (levels.length > 1) parts.push(`levels ${levels[0]}–${levels.at(-1)}`);
  if (share < 1) parts.push(`at least ${Number((100 * share).toPrecision(2))}% of the paths`);
  if (isCut) parts.push("the rest is beyond the budget");
  if (isLoading) parts.unshift("Loading");
  element("status-text").textContent = parts.join(" · ");
  const state = isLoading ? "loading" : "ready";
  Object.assign(element("status").dataset, { state, drawn, levels: levels.join(",") });
}

/** Says that the picture is about to change. */
export function showBusy() {
  element("status").dataset.state = "loading";
}

/**
 * Shows a message, once. With `retry`, a button calls that and clears the messages.
 * @param {unknown} error
 * @param {() => void} [retry]
 */
export function showError(error, retry) {
  const text = error instanceof Error ? error.message : String(error);
  const list = element("message-list");
  const known = [...list.children].some((item) => item.textContent === text);
  if (!known && list.children.length < MOST_MESSAGES) list.append(make("li", {}, text));
  const clear = () => {
    list.replaceChildren();
    element("messages").hidden = true;
  };
  element("messages").hidden = false;
  element("close-messages").onclick = clear;
  if (!retry) return;
  element("retry").hidden = false;
  element("retry").onclick = () => {
    clear();
    retry();
  };
}

/**
 * Shows why the page cannot go on.
 * @param {unknown} error
 */
export function showFailure(error) {
  showError(error, () => location.reload());
  element("status").dataset.state = "failed";
  for (const id of ["panel", "scale", "status"]) element(id).hidden = true;
}

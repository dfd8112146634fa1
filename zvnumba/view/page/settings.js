// What the user has chosen, and how the address keeps it after the #.

import { clamp } from "./vector.js";

/** @typedef {import("./camera.js").Pose} Pose */

/**
 * @typedef {object} Settings
 * @property {string} color
 * @property {Set<string>} hidden The values of the classes that are not drawn.
 * @property {number} size
 * @property {number} shading
 * @property {number} budget The most points, segments or triangles on screen.
 * @property {number | null} step The slider's; null shows all steps.
 */

/**
 * Returns what an address holds. Whatever is missing or makes no sense keeps its default.
 * @param {string} hash
 * @param {Settings} defaults
 * @param {import("./api.js").Store} store
 * @returns {{settings: Settings, pose: Partial<Pose>}}
 */
export function fromAddress(hash, defaults, store) {
  const given = new URLSearchParams(hash.slice(1));
  /** @type {(name: string, low: number, high: number) => number | undefined} */
  const number = (name, low, high) => {
    const value = Number.parseFloat(given.get(name) ?? "");
    return Number.isFinite(value) ? clamp(value, low, high) : undefined;
  };
  const color = given.get("color") ?? "";
  const step = Math.round(number("step", 0, (store.slider?.steps ?? 1) - 1) ?? 0);
  const settings = {
    color: store.colors.includes(color) ? color : defaults.color,
    hidden: new Set(given.get("hide")?.split(",") ?? []),
    size: number("size", 0.2, 3) ?? defaults.size,
    shading: number("shading", 0, 2) ?? defaults.shading,
    budget: number("budget", 1e3, 1e8) ?? defaults.budget,
    step: store.slider && given.get("step") !== "all" ? step : null,
  };
  const values = (given.get("view") ?? "").split(",").map(Number);
  const [x, y, z, span, azimuth, elevation] = values;
  const yUp = given.get("up") === "y";
  if (values.length !== 6 || !values.every(Number.isFinite) || span <= 0) {
    return { settings, pose: { yUp } };
  }
  const perspective = !given.has("parallel");
  return { settings, pose: { target: [x, y, z], span, azimuth, elevation, perspective, yUp } };
}

/**
 * @param {Settings} settings
 * @param {Settings} defaults
 * @param {Pose} pose
 */
export function toAddress(settings, defaults, pose) {
  // Enough digits for a tenth of a pixel.
  const decimals = clamp(Math.ceil(4 - Math.log10(pose.span)), 0, 100);
  const view = [
    ...[...pose.target, pose.span].map((value) => value.toFixed(decimals)),
    ...[pose.azimuth, pose.elevation].map((angle) => angle.toFixed(2)),
  ];
  const parts = [`view=${view.map(Number).join(",").replaceAll("+", "")}`];
  if (!pose.perspective) parts.push("parallel");
  if (pose.yUp) parts.push("up=y");
  for (const name of /** @type {const} */ (["color", "size", "shading", "budget", "step"])) {
    const value = settings[name];
    if (value !== defaults[name]) parts.push(`${name}=${encodeURIComponent(value ?? "all")}`);
  }
  if (settings.hidden.size)
    parts.push(`hide=${[...settings.hidden].map(encodeURIComponent).join(",")}`);
  return `#${parts.join("&")}`;
}

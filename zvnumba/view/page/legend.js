// The legend: a ramp, fixed swatches, or the classes met so far, each of which can be hidden.

import { element, make } from "./dom.js";

/** @typedef {import("./api.js").Class} Class */
/** @typedef {import("./api.js").Rgb} Rgb */

const MOST_CLASSES = 1000;

/** @param {Rgb} color */
const css = (color) => `rgb(${color.join(" ")})`;

export class Legend {
  /** @type {Map<string, Class>} By value. */
  #classes = new Map();
  /** @type {WeakSet<Class[]>} */
  #seen = new WeakSet();
  /** @type {Set<string>} */
  #hidden = new Set();
  #list = make("div", {});

  /** @param {(hidden: Set<string>) => void} onHide */
  constructor(onHide) {
    this.onHide = onHide;
  }

  /** Forgets the classes of the last colour. */
  reset() {
    this.#classes.clear();
    this.#seen = new WeakSet();
    this.#list.replaceChildren();
    element("legend").replaceChildren(this.#list);
  }

  /** @param {import("./api.js").Legend} legend */
  describe({ title, remark, swatches, ramp, ticks }) {
    const parts = swatches.map(({ color, name }) => entry(make("span", {}), color, name));
    if (ramp.length) {
      const bar = make("div", { className: "ramp" });
      bar.style.background = `linear-gradient(to right, ${ramp.map(css).join(", ")})`;
      const ends = [ticks[ticks.length - 1], ticks[0]].map((text) => make("span", {}, text));
      const middle = make(
        "span",
        { className: "faint" },
        [title, remark].filter(Boolean).join(", "),
      );
      parts.push(bar, make("div", { className: "ticks" }, ends[0], middle, ends[1]));
    } else if (remark) {
      parts.push(make("div", { className: "faint" }, remark));
    }
    element("legend").replaceChildren(this.#list, ...parts);
  }

  /**
   * Adds the classes of the tiles on screen, and shows which are hidden.
   * @param {Class[][]} lists
   * @param {Set<string>} hidden
   */
  update(lists, hidden) {
    const before = this.#classes.size;
    for (const list of lists) {
      if (this.#seen.has(list)) continue;
      this.#seen.add(list);
      for (const each of list) {
        if (this.#classes.size < MOST_CLASSES) this.#classes.set(each.value, each);
      }
    }
    if (this.#classes.size > before) {
      const sorted = [...this.#classes.values()].sort((a, b) => Number(a.value) - Number(b.value));
      this.#list.replaceChildren(...sorted.map((each) => this.#row(each)));
    } else if (hidden === this.#hidden) {
      return;
    }
    this.#hidden = hidden;
    for (const box of this.#list.querySelectorAll("input")) box.checked = !hidden.has(box.value);
  }

  /** @param {Class} shown */
  #row({ value, name, color }) {
    const box = make("input", {});
    box.type = "checkbox";
    box.value = value;
    box.addEventListener("change", () => {
      const hidden = new Set(this.#hidden);
      if (box.checked) hidden.delete(value);
      else hidden.add(value);
      this.onHide(hidden);
    });
    const row = entry(box, color, name);
    row.title = "Click to hide or show. Right-click to show only this, or all again.";
    row.addEventListener("contextmenu", (event) => {
      event.preventDefault();
      const others = [...this.#classes.keys()].filter((other) => other !== value);
      const isAlone = box.checked && others.every((other) => this.#hidden.has(other));
      this.onHide(new Set(isAlone ? [] : others));
    });
    return row;
  }
}

/**
 * @param {HTMLElement} swatch
 * @param {Rgb} color
 * @param {string} name
 * @returns {HTMLElement}
 */
function entry(swatch, color, name) {
  swatch.className = "swatch";
  swatch.style.setProperty("--swatch", css(color));
  return make("label", { className: "entry" }, swatch, name);
}

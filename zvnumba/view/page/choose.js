// Chooses what to draw and what to load, by size on screen and within the budget.
//
// Each child of a tile replaces its own part of that tile, and only once it has come. So every
// place is drawn once, from the finest tile at hand: there are no holes, and nothing is doubled.

import { distance, nearestIn } from "./vector.js";

/** @typedef {import("./tree.js").Tile} Tile */
/** @typedef {import("./camera.js").Camera} Camera */
/** @typedef {import("./api.js").Content} Content */

/**
 * @typedef {object} Draw
 * @property {Tile} tile
 * @property {boolean} inParts Whether the range is of the elements that are grouped by child.
 * @property {number} first
 * @property {number} count Of vertices, or of the corners of links.
 * @property {number} spacing How far apart its points are.
 */

/**
 * @typedef {object} Want
 * @property {Tile} tile
 * @property {number | null} spacing The spacing to load it for, or null to load its children.
 * @property {number} priority
 */

/** Points are wanted one pixel apart, or if the budget is short, this much wider, rung by rung. */
const RUNG = 2 ** 0.25;
const RUNGS = 32;
/** A finer level costs many times as much to read, so it waits until a bin is this many pixels. */
const COARSE_PIXELS = 2;

/** One pass over the tree, for points that are `pixels` apart on screen. */
export class Choice {
  /** @type {Draw[]} */
  draws = [];
  /** @type {Want[]} */
  wants = [];
  /** @type {Set<Tile>} The tiles that are drawn, and all above them. */
  used = new Set();
  /** The points, segments or triangles that there will be once all that is wanted has come. */
  cost = 0;
  /** Whether some place has nothing to show yet. */
  hasHoles = false;
  /** Whether tiles were left out because of `limit`. */
  isCut = false;

  /**
   * @param {Tile} root
   * @param {Camera} camera
   * @param {string} color
   * @param {number} pixels
   * @param {number} limit No further tile is begun once the cost has reached this.
   */
  constructor(root, camera, color, pixels, limit = Infinity) {
    this.limit = limit;
    this.camera = camera;
    this.color = color;
    this.pixels = pixels;
    this.#visitGroup(root);
  }

  /** @param {Tile} tile */
  #spacingFor(tile) {
    return this.pixels * tile.pixelLength(this.camera);
  }

  /**
   * Says whether `content` is too coarse for the place of `tile`.
   * @param {Content} content
   * @param {Tile} tile
   */
  #isTooCoarse(content, tile) {
    if (content.spacing === 0) return false;
    const allowed = Math.max(this.pixels, COARSE_PIXELS) * tile.pixelLength(this.camera);
    return content.spacing > allowed || !content.hasColors;
  }

  /**
   * @param {Tile} tile
   * @param {number | null} spacing
   * @param {number} urgency
   */
  #want(tile, spacing, urgency) {
    if (tile.failed) return;
    const size = distance(...tile.bounds);
    // What is large on screen comes first, and of that, what is near the middle.
    const aside = distance(tile.bounds[0], this.camera.pose.target) / this.camera.pose.span;
    const priority = (urgency * size) / tile.pixelLength(this.camera) / (1 + aside);
    this.wants.push({ tile, spacing, priority });
  }

  /** @param {Tile} group */
  #visitGroup(group) {
    this.used.add(group);
    if (!group.children) {
      this.hasHoles ||= !group.failed;
      this.#want(group, null, 100);
      return;
    }
    const { target } = this.camera.pose;
    /** @param {Tile} tile */
    const away = (tile) => distance(target, nearestIn(target, tile.bounds));
    const children = [...group.children];
    if (this.limit < Infinity) children.sort((a, b) => away(a) - away(b));
    for (const child of children) {
      const spacing = this.#spacingFor(child);
      if (spacing === Infinity) continue;
      if (this.cost >= this.limit) {
        this.isCut = true;
      } else if (child.level === null) {
        this.#visitGroup(child);
      } else if (child.loaded) {
        this.#visit(child, child.loaded.content);
      } else {
        this.hasHoles ||= !child.failed;
        const onSurface = (distance(...child.bounds) / spacing) ** 2 / 2;
        this.cost += Math.min(child.count, onSurface);
        this.#want(child, spacing, 100);
      }
    }
  }

  /**
   * @param {Tile} tile
   * @param {Content} content
   */
  #visit(tile, content) {
    this.used.add(tile);
    const held = content.cells.length / 3;
    const spacing = this.#spacingFor(tile);
    const needed = prefixFor(content, spacing);
    if (needed.count > held) {
      this.#want(tile, spacing, 1);
    } else if (tile.loaded?.color !== this.color) {
      this.#want(tile, tile.children ? 0 : spacing, 10);
    }
    if (this.#isTooCoarse(content, tile) && held === content.prefixes.at(-1)?.[1]) {
      if (!tile.children) this.#want(tile, null, 1);
      if (tile.children?.length) {
        for (const child of tile.children) this.#visitChild(tile, content, child);
        return;
      }
    }
    if (content.corners > 1) {
      this.cost += content.links.length / content.corners;
      this.draws.push({ tile, inParts: false, first: 0, count: content.links.length, spacing });
      return;
    }
    this.cost += needed.count;
    const reached = content.prefixes.find(([, count]) => count >= held)?.[0] ?? spacing;
    const shown = needed.count > held ? { count: held, spacing: reached } : needed;
    this.draws.push({ tile, inParts: false, first: 0, ...shown });
  }

  /**
   * Draws a child, or else its part of the parent.
   * @param {Tile} parent
   * @param {Content} content The parent's.
   * @param {Tile} child
   */
  #visitChild(parent, content, child) {
    const spacing = this.#spacingFor(child);
    if (spacing === Infinity) return;
    const own = child.elements / content.corners;
    if (!this.#isTooCoarse(content, child)) {
      this.cost += own;
    } else if (child.loaded) {
      this.#visit(child, child.loaded.content);
      return;
    } else {
      // Points are taken to lie on surfaces. Links come whole.
      const expected = Math.max(own, 1) * (content.spacing / spacing) ** 2;
      const links = child.count * (content.corners - 1);
      this.cost += content.corners > 1 ? links : Math.min(child.count, expected);
      this.#want(child, spacing, 1);
    }
    const last = this.draws.at(-1);
    if (last?.tile === parent && last.first + last.count === child.firstElement) {
      last.count += child.elements;
    } else if (child.elements) {
      const range = { first: child.firstElement, count: child.elements };
      this.draws.push({ tile: parent, inParts: true, ...range, spacing: content.spacing });
    }
  }
}

/**
 * Returns how many of a tile's first points lie about `spacing` apart, and their widest gap.
 * @param {Content} content
 * @param {number} spacing
 */
function prefixFor({ prefixes, corners, spacing: finest }, spacing) {
  const index = prefixes.findIndex(([reached]) => reached <= spacing);
  if (index < 0 || corners > 1) return { count: prefixes[prefixes.length - 1][1], spacing: finest };
  const [fine, most] = prefixes[index];
  if (index === 0)
    return { count: Math.min(Math.ceil((2 * most * fine) / spacing), most), spacing };
  const [coarse, fewest] = prefixes[index - 1];
  const along = Math.log(coarse / spacing) / Math.log(coarse / fine);
  const count = Math.min(Math.round(fewest * (most / fewest) ** along), most);
  // The finer points come in random order, so the widest gaps close only near the end.
  return { count, spacing: coarse * (fine / coarse) ** (along ** 4) };
}

/**
 * Returns the finest choice that keeps to the budget. If even the coarsest does not, as with a large
 * mesh that has no pyramid, returns the part of it that is nearest to the target.
 * @param {Tile} root
 * @param {Camera} camera
 * @param {string} color
 * @param {number} budget
 */
export function choose(root, camera, color, budget) {
  const finest = new Choice(root, camera, color, 1);
  if (finest.cost <= budget) return finest;
  let [tooFine, enough] = [0, RUNGS];
  while (enough - tooFine > 1) {
    const rung = (tooFine + enough) >> 1;
    if (new Choice(root, camera, color, RUNG ** rung).cost <= budget) enough = rung;
    else tooFine = rung;
  }
  return new Choice(root, camera, color, RUNG ** enough, enough === RUNGS ? budget : Infinity);
}

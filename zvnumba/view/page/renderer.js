// Draws a choice of tiles with WebGL2, and tells what lies under a pixel.

import { Program, Target, TileBuffers } from "./gpu.js";
import * as shaders from "./shaders.js";
import { add, clamp, cornersOf, nearestIn, subtract, times } from "./vector.js";

/** @typedef {import("./api.js").Content} Content */
/** @typedef {import("./camera.js").Camera} Camera */
/** @typedef {import("./choose.js").Draw} Draw */
/** @typedef {import("./settings.js").Settings} Settings */
/** @typedef {import("./vector.js").Vector} Vector */

/** A graphics card draws two by two pixels for each one of CSS, up to this many, against jags. */
const MOST_PIXELS = 9e6;
/** Fewer segments than this are drawn bolder. */
const FEW_SEGMENTS = 30_000;
const WIDEST_LINE = 8;
/** The strength of eye-dome lighting for points, lines and faces; faces have a lamp as well. */
const SHADING = [1, 0.8, 0.45];

export class Renderer {
  /** @type {Map<Content, TileBuffers>} */
  #buffers = new Map();
  /** @type {Target | null} */
  #target = null;
  /** @type {{camera: Camera, draws: Draw[]} | null} What is on the screen. */
  shown = null;

  /** @param {HTMLCanvasElement} canvas */
  constructor(canvas) {
    const options = { alpha: false, antialias: false, depth: false, preserveDrawingBuffer: true };
    const gl = /** @type {WebGL2RenderingContext | null} */ (canvas.getContext("webgl2", options));
    if (!gl) {
      throw new Error(
        "This browser gives the page no WebGL2, which the viewer needs. Turn on graphics " +
          "acceleration or try another browser; zvnumba preview draws a picture without one.",
      );
    }
    this.canvas = canvas;
    this.gl = gl;
    const naming = gl.getExtension("WEBGL_debug_renderer_info");
    const driver = gl.getParameter(naming?.UNMASKED_RENDERER_WEBGL ?? gl.RENDERER);
    this.isSoftware = /swiftshader|llvmpipe|software|basic render/i.test(driver);
    const fragments = [shaders.POINT_FRAGMENT, shaders.LINE_FRAGMENT, shaders.FACE_FRAGMENT];
    this.programs = fragments.map((source) => new Program(gl, shaders.TILE_VERTEX, source));
    this.screenProgram = new Program(gl, shaders.SCREEN_VERTEX, shaders.SCREEN_FRAGMENT);
  }

  /** @param {Content} content */
  release(content) {
    this.#buffers.get(content)?.release();
    this.#buffers.delete(content);
  }

  /**
   * @param {Draw[]} draws
   * @param {Camera} camera
   * @param {Settings} settings
   * @param {import("./api.js").Store} store
   */
  draw(draws, camera, settings, store) {
    const { gl } = this;
    const target = this.#targetFor(camera);
    const pixelRatio = target.height / camera.height;
    /** @param {Program} program */
    const use = (program) => {
      gl.useProgram(program.handle);
      gl.uniform1i(program.uniform("perspective"), Number(camera.pose.perspective));
      gl.uniform2f(program.uniform("screen"), target.width, target.height);
      gl.uniform1f(program.uniform("pixelRatio"), pixelRatio);
      return program;
    };
    const corners = draws[0]?.tile.loaded?.content.corners ?? 1;
    const depths = cornersOf(store.bounds).map((corner) => Math.abs(camera.toView(corner)[2]));
    const { right, up, towards } = camera;
    const rotation = [0, 1, 2].flatMap((axis) => [right[axis], up[axis], towards[axis]]);

    target.begin();
    gl.enable(gl.DEPTH_TEST);
    const program = use(this.programs[corners - 1]);
    gl.uniformMatrix3fv(program.uniform("rotation"), false, rotation);
    gl.uniform1f(program.uniform("reach"), 1.1 * Math.max(...depths, 1));
    gl.uniform1f(program.uniform("size"), corners === 1 ? settings.size : 0);
    for (const draw of draws) this.#drawTile(program, draw, camera, settings);

    const segments = draws.reduce((sum, { count }) => sum + count / 2, 0);
    const boldness = segments < FEW_SEGMENTS ? 1.8 : 0.7;
    const lineWidth = corners === 2 ? Math.round(settings.size * pixelRatio * boldness) : 1;
    gl.bindFramebuffer(gl.FRAMEBUFFER, null);
    gl.bindVertexArray(null);
    gl.disable(gl.DEPTH_TEST);
    const screen = use(this.screenProgram);
    gl.uniform1i(screen.uniform("depths"), 1);
    gl.uniform3fv(screen.uniform("background"), times(store.background, 1 / 255));
    const isFlat = store.drawnAxes.length < 3;
    gl.uniform1f(screen.uniform("shading"), isFlat ? 0 : settings.shading * SHADING[corners - 1]);
    gl.uniform1i(screen.uniform("lineWidth"), clamp(lineWidth, 1, WIDEST_LINE));
    gl.uniform1i(screen.uniform("fillsPinholes"), Number(corners === 1));
    gl.drawArrays(gl.TRIANGLES, 0, 3);
    this.shown = { camera, draws };
  }

  /** @param {Camera} camera */
  #targetFor(camera) {
    const wanted = this.isSoftware ? devicePixelRatio : Math.max(devicePixelRatio, 2);
    const fits = wanted ** 2 * camera.width * camera.height <= MOST_PIXELS;
    const ratio = fits ? wanted : devicePixelRatio;
    const [width, height] = [Math.ceil(camera.width * ratio), Math.ceil(camera.height * ratio)];
    if (this.#target?.width !== width || this.#target.height !== height) {
      this.#target?.release();
      this.canvas.width = width;
      this.canvas.height = height;
      this.#target = new Target(this.gl, width, height);
    }
    return this.#target;
  }

  /**
   * @param {Program} program
   * @param {Draw} draw
   * @param {Camera} camera
   * @param {Settings} settings
   */
  #drawTile(program, { tile, inParts, first, count, spacing }, camera, settings) {
    if (!tile.loaded || !count) return;
    const { gl } = this;
    const { content, color } = tile.loaded;
    const buffers = this.#buffers.get(content) ?? new TileBuffers(gl, content);
    this.#buffers.set(content, buffers);
    buffers.bind(color === settings.color ? settings.hidden : NONE, inParts ? tile.grouped : null);

    const { target, span } = camera.pose;
    const offset = subtract(nearestIn(target, content.bounds), content.origin);
    const cell = /** @type {Vector} */ (times(offset, 1 / content.step).map(Math.round));
    gl.uniform3iv(program.uniform("anchorCell"), cell);
    const anchor = camera.toView(add(content.origin, times(cell, content.step)));
    gl.uniform3fv(program.uniform("anchor"), anchor);
    gl.uniform1f(program.uniform("stepLength"), content.step / span);
    gl.uniform1f(program.uniform("spacing"), spacing / span);

    if (content.corners === 1 && !inParts) {
      gl.drawArrays(gl.POINTS, 0, count);
      return;
    }
    const mode = [gl.POINTS, gl.LINES, gl.TRIANGLES][content.corners - 1];
    gl.drawElements(mode, count, gl.UNSIGNED_INT, 4 * first);
    if (!content.hasDots) return;
    if (inParts) gl.drawElements(gl.POINTS, count, gl.UNSIGNED_INT, 4 * first);
    else gl.drawArrays(gl.POINTS, 0, content.cells.length / 3);
  }

  /**
   * Returns the point that is drawn at a CSS pixel, or within `reach` of it; else null.
   * @param {number} x
   * @param {number} y
   * @param {number} reach
   */
  pointAt(x, y, reach) {
    if (!this.#target || !this.shown) return null;
    const { camera } = this.shown;
    const { width, height } = this.#target;
    const [across, down] = [width / camera.width, height / camera.height];
    const [column, row] = [Math.floor(x * across), height - 1 - Math.floor(y * down)];
    const hit = this.#target.nearestDrawn(column, row, Math.ceil(reach * down));
    if (!hit) return null;
    return camera.unproject((hit.column + 0.5) / across, (height - hit.row - 0.5) / down, hit.z);
  }
}

/** @type {Set<string>} No classes: a tile in an earlier colour has others than the legend's. */
const NONE = new Set();

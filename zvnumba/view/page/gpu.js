// The things that live on the graphics card: programs, a tile's buffers, and what is drawn into.

import { vertexNormals } from "./normals.js";
import { NOTHING } from "./shaders.js";

/** @typedef {import("./api.js").Content} Content */

export class Program {
  /** @type {Map<string, WebGLUniformLocation | null>} */
  #uniforms = new Map();

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {string} vertexSource
   * @param {string} fragmentSource
   */
  constructor(gl, vertexSource, fragmentSource) {
    this.gl = gl;
    this.handle = gl.createProgram();
    this.#attach(gl.VERTEX_SHADER, vertexSource);
    this.#attach(gl.FRAGMENT_SHADER, fragmentSource);
    gl.linkProgram(this.handle);
    if (!gl.getProgramParameter(this.handle, gl.LINK_STATUS)) {
      const shaders = gl.getAttachedShaders(this.handle) ?? [];
      const logs = [
        gl.getProgramInfoLog(this.handle),
        ...shaders.map((s) => gl.getShaderInfoLog(s)),
      ];
      throw new Error(`The graphics driver refused a shader: ${logs.join(" ")}`);
    }
  }

  /**
   * @param {number} type
   * @param {string} source
   */
  #attach(type, source) {
    const shader = this.gl.createShader(type);
    if (!shader) throw new Error("The graphics driver made no shader. Reload the page.");
    this.gl.shaderSource(shader, source);
    this.gl.compileShader(shader);
    this.gl.attachShader(this.handle, shader);
  }

  /** @param {string} name */
  uniform(name) {
    if (!this.#uniforms.has(name)) {
      this.#uniforms.set(name, this.gl.getUniformLocation(this.handle, name));
    }
    return this.#uniforms.get(name) ?? null;
  }
}

/** One tile's vertices, at the attribute locations of `TILE_VERTEX`. */
export class TileBuffers {
  /** @type {Map<string, {buffer: WebGLBuffer, values: ArrayBufferView}>} */
  #buffers = new Map();
  /** @type {Set<string> | null} */
  #hiddenClasses = null;

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {Content} content
   */
  constructor(gl, content) {
    this.gl = gl;
    this.content = content;
    this.array = gl.createVertexArray();
    gl.bindVertexArray(this.array);
    this.#fill("cells", gl.ARRAY_BUFFER, content.cells);
    gl.vertexAttribIPointer(0, 3, gl.INT, 0, 0);
    gl.enableVertexAttribArray(0);
    this.#fill("shades", gl.ARRAY_BUFFER, content.shades);
    gl.vertexAttribPointer(1, 4, gl.UNSIGNED_BYTE, false, 0, 0);
    gl.enableVertexAttribArray(1);
    if (content.corners === 3) {
      this.#fill("normals", gl.ARRAY_BUFFER, vertexNormals(content));
      gl.vertexAttribPointer(3, 4, gl.FLOAT, false, 0, 0);
      gl.enableVertexAttribArray(3);
    }
  }

  /**
   * Binds the buffer `name`, and sends `values` unless it has them.
   * @param {string} name
   * @param {number} target
   * @param {ArrayBufferView} values
   */
  #fill(name, target, values) {
    const known = this.#buffers.get(name);
    const buffer = known?.buffer ?? this.gl.createBuffer();
    this.gl.bindBuffer(target, buffer);
    if (known?.values !== values) this.gl.bufferData(target, values, this.gl.STATIC_DRAW);
    this.#buffers.set(name, { buffer, values });
  }

  /**
   * @param {Set<string>} hiddenClasses A change to them must come as a new set.
   * @param {Uint32Array | null} grouped The elements by child, if those are to be drawn.
   */
  bind(hiddenClasses, grouped) {
    const { gl, content } = this;
    gl.bindVertexArray(this.array);
    if (grouped) this.#fill("grouped", gl.ELEMENT_ARRAY_BUFFER, grouped);
    else if (content.corners > 1) this.#fill("links", gl.ELEMENT_ARRAY_BUFFER, content.links);
    if (hiddenClasses === this.#hiddenClasses) return;
    this.#hiddenClasses = hiddenClasses;
    const isHidden = content.classes.map(({ value }) => hiddenClasses.has(value));
    if (isHidden.includes(true)) {
      const flags = Float32Array.from(content.places, (place) => (isHidden[place] ? 1 : 0));
      this.#fill("hidden", gl.ARRAY_BUFFER, flags);
      gl.vertexAttribPointer(2, 1, gl.FLOAT, false, 0, 0);
      gl.enableVertexAttribArray(2);
    } else {
      gl.disableVertexAttribArray(2);
    }
  }

  release() {
    for (const { buffer } of this.#buffers.values()) this.gl.deleteBuffer(buffer);
    this.gl.deleteVertexArray(this.array);
  }
}

/** The picture before it is shaded, in texture unit 0, and each pixel's depth, in unit 1. */
export class Target {
  /**
   * @param {WebGL2RenderingContext} gl
   * @param {number} width
   * @param {number} height
   */
  constructor(gl, width, height) {
    this.gl = gl;
    this.width = width;
    this.height = height;
    this.frame = gl.createFramebuffer();
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.frame);
    const attachments = [gl.COLOR_ATTACHMENT0, gl.COLOR_ATTACHMENT1, gl.DEPTH_ATTACHMENT];
    this.textures = [gl.RGBA8, gl.R32UI, gl.DEPTH_COMPONENT24].map((format, unit) => {
      const texture = gl.createTexture();
      gl.activeTexture(gl.TEXTURE0 + unit);
      gl.bindTexture(gl.TEXTURE_2D, texture);
      gl.texStorage2D(gl.TEXTURE_2D, 1, format, width, height);
      gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.NEAREST);
      gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MAG_FILTER, gl.NEAREST);
      gl.framebufferTexture2D(gl.FRAMEBUFFER, attachments[unit], gl.TEXTURE_2D, texture, 0);
      return texture;
    });
    gl.drawBuffers(attachments.slice(0, 2));
    gl.readBuffer(gl.COLOR_ATTACHMENT1);
  }

  /** Empties it, and makes it what is drawn into. */
  begin() {
    const { gl } = this;
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.frame);
    gl.viewport(0, 0, this.width, this.height);
    gl.clearBufferfv(gl.COLOR, 0, [0, 0, 0, 1]);
    gl.clearBufferuiv(gl.COLOR, 1, [NOTHING, 0, 0, 0]);
    gl.clearBufferfv(gl.DEPTH, 0, [1]);
  }

  /**
   * Returns the nearest pixel that shows something, within `reach`, and its view coordinate z.
   * Rows count from the bottom.
   * @param {number} column
   * @param {number} row
   * @param {number} reach
   */
  nearestDrawn(column, row, reach) {
    const { gl } = this;
    const side = 2 * reach + 1;
    const bits = new Uint32Array(4 * side * side).fill(NOTHING);
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.frame);
    gl.readPixels(column - reach, row - reach, side, side, gl.RGBA_INTEGER, gl.UNSIGNED_INT, bits);
    const depths = new Float32Array(bits.buffer);
    let best = null;
    for (let i = 0; i < side * side; i++) {
      const [dx, dy] = [(i % side) - reach, Math.floor(i / side) - reach];
      const away = Math.hypot(dx, dy);
      if (bits[4 * i] !== NOTHING && away < (best?.away ?? Infinity)) {
        best = { column: column + dx, row: row + dy, z: depths[4 * i], away };
      }
    }
    return best;
  }

  release() {
    for (const texture of this.textures) this.gl.deleteTexture(texture);
    this.gl.deleteFramebuffer(this.frame);
  }
}

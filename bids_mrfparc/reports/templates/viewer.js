const viewerPart = (name) => document.getElementById(`viewer-${name}`);

const transform = (matrix, [x, y, z]) =>
  matrix.slice(0, 3).map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);

const loadImage = (base64) => niivue.NVImage.loadFromBase64({ base64, name: "image.nii.gz" });

// Calls visit(value, x, y, z) for each voxel of a layer that is not 0, by its place in the scene.
function eachVoxel({ values, shape, corner }, visit) {
  let i = 0;
  for (let z = 0; z < shape[2]; z++)
    for (let y = 0; y < shape[1]; y++)
      for (let x = 0; x < shape[0]; x++, i++)
        if (values[i]) visit(values[i], x + corner[0], y + corner[1], z + corner[2]);
}

function valueAt({ values, shape, corner }, position) {
  const voxel = position.map((along, axis) => Math.round(along) - corner[axis]);
  const inside = voxel.every((index, axis) => index >= 0 && index < shape[axis]);
  return inside ? values[voxel[0] + shape[0] * (voxel[1] + shape[1] * voxel[2])] : 0;
}

const LESION_RIM = 2;

function lesionDistance(lesion, position, zooms) {
  const gap = (axis, index) => Math.max(Math.abs(position[axis] - index) - 0.5, 0) * zooms[axis];
  let least = Infinity;
  eachVoxel(lesion, (value, x, y, z) => {
    if (value === LESION_RIM) least = Math.min(least, Math.hypot(gap(0, x), gap(1, y), gap(2, z)));
  });
  return least;
}

function describe(scene, mm) {
  const position = transform(scene.toVoxels, mm);
  const side = transform(scene.upright, mm)[0] < 0 ? "left" : "right";
  const parts = [];
  for (const layer of scene.layers) {
    const value = valueAt(layer, position);
    if (layer.name === "networks") {
      parts.push(value ? `Network: ${layer.names[value - 1]}` : "No network");
    } else if (layer.name === "lesion") {
      const distance = Math.floor(lesionDistance(layer, position, scene.zooms));
      parts.push(value ? "Inside the lesion" : `${distance} mm from the lesion${scene.measured}`);
    } else if (value) {
      parts.push(layer.taskSides.includes(side) ? `${layer.name} (task)` : `${layer.name} ${value}%`);
    }
  }
  return [...parts, `at ${mm.map(Math.round).join(", ")} mm`].join(" · ");
}

// All layers share one label image: NiiVue takes seconds for each overlay where there is no GPU.
async function makeOverlay(scene, brain) {
  const colors = ["#000000"];
  for (const layer of scene.layers) {
    layer.values = (await loadImage(layer.image)).img;
    layer.firstLabel = colors.length;
    colors.push(...layer.colors);
  }
  const overlay = brain.clone();
  overlay.img = new Uint16Array(brain.img.length);
  Object.assign(overlay.hdr, { datatypeCode: 512, numBitsPerVoxel: 16, intent_code: 1002 });
  const channel = (at) => colors.map((color) => parseInt(color.slice(at, at + 2), 16));
  overlay.setColormapLabel({
    R: channel(1),
    G: channel(3),
    B: channel(5),
    A: colors.map((_, label) => (label ? 255 : 0)),
    I: colors.map((_, label) => label),
  });
  overlay.opacity = 0.7;
  return overlay;
}

function paint(scene, labels) {
  const threshold = Number(viewerPart("threshold").value);
  viewerPart("percent").textContent = `${threshold}%`;
  const [nx, ny] = scene.shape;
  labels.fill(0);
  for (const layer of scene.layers) {
    if (!document.querySelector(`[data-layer="${layer.name}"]`).checked) continue;
    const isNetworks = layer.name === "networks";
    const least = { networks: 1, lesion: LESION_RIM }[layer.name] ?? threshold;
    eachVoxel(layer, (value, x, y, z) => {
      if (value >= least) labels[x + nx * (y + ny * z)] = layer.firstLabel + (isNetworks ? value - 1 : 0);
    });
  }
}

async function startViewer() {
  const canvas = viewerPart("canvas"), readout = viewerPart("readout");
  if (!document.createElement("canvas").getContext("webgl2")) {
    readout.textContent = "The viewer needs WebGL 2, which this browser lacks or has switched off.";
    canvas.parentNode.hidden = true;
    return;
  }
  const scene = JSON.parse(viewerPart("scene").textContent);
  const nv = new niivue.Niivue({
    backColor: [0, 0, 0, 1],
    crosshairColor: [1, 0.2, 0.2, 0.8],
    crosshairGap: 8,
    crosshairWidth: 1,
    dragAndDropEnabled: false,
    fontColor: [1, 1, 1, 1],
    fontMinPx: 16,
    isNearestInterpolation: true,
    isOrientCube: true,
    logLevel: "error",
    multiplanarLayout: niivue.MULTIPLANAR_TYPE.GRID,
    multiplanarShowRender: niivue.SHOW_RENDER.ALWAYS,
    show3Dcrosshair: true,
    showAllOrientationMarkers: true,
    showLegend: false,
    tileMargin: 20,
  });
  await nv.attachToCanvas(canvas, false);

  const brain = await loadImage(scene.brain);
  const overlay = await makeOverlay(scene, brain);
  Object.assign(brain, { cal_min: 0, cal_max: 255 });
  paint(scene, overlay.img);
  nv.scene.renderAzimuth = transform(scene.upright, scene.start)[0] < 0 ? 100 : 260;
  nv.scene.crosshairPos = transform(scene.toVoxels, scene.start).map((along, axis) => (along + 0.5) / scene.shape[axis]);
  nv.addVolume(brain);
  nv.addVolume(overlay);

  nv.onLocationChange = () => {
    const mm = nv.frac2mm(nv.scene.crosshairPos, 0, true);
    readout.textContent = describe(scene, Array.from(mm).slice(0, 3));
  };
  nv.onLocationChange();
  const repaint = () => {
    paint(scene, overlay.img);
    nv.updateGLVolume();
  };
  for (const box of document.querySelectorAll("[data-layer]")) box.addEventListener("change", repaint);
  const slider = viewerPart("threshold");
  slider.addEventListener("change", repaint);
  slider.addEventListener("input", () => (viewerPart("percent").textContent = `${slider.value}%`));
  viewerPart("layout").addEventListener("change", ({ target }) => nv.setSliceType(Number(target.value)));
  viewerPart("radiological").addEventListener("change", ({ target }) => nv.setRadiologicalConvention(target.checked));
  canvas.viewer = nv;
}

// It starts when it comes into view, so that the summary above it can be read at once.
new IntersectionObserver((entries, observer) => {
  if (!entries.some((entry) => entry.isIntersecting)) return;
  observer.disconnect();
  startViewer().catch((error) => {
    viewerPart("readout").textContent = `The viewer could not start: ${error}`;
    throw error;
  });
}).observe(viewerPart("canvas"));

"use strict";

const frames = JSON.parse(document.getElementById("frames").textContent);
const slider = document.getElementById("slider");
const curves = document.querySelectorAll(".curve");

function show() {
  const frame = frames[slider.valueAsNumber];
  slider.setAttribute("aria-valuetext", frame.caption);
  document.getElementById("caption").textContent = frame.caption;
  document.getElementById("path-equations").textContent = frame.equations.join("\n");
  curves.forEach((curve, index) => curve.setAttribute("d", frame.curves[index]));
}

slider.addEventListener("input", show);
show();

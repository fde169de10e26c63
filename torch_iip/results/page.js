"use strict";

for (const button of document.querySelectorAll("#copy button")) {
  button.addEventListener("click", async () => {
    // Selected, it can be copied by hand where the browser keeps its clipboard from the page.
    getSelection().selectAllChildren(button.nextElementSibling);
    await navigator.clipboard.writeText(button.nextElementSibling.textContent);
    button.textContent = "Copied";
  });
}

const slider = document.getElementById("slider");
const frames = JSON.parse(document.getElementById("frames")?.textContent ?? "[]");
const curves = document.querySelectorAll(".curve");

function show() {
  const frame = frames[slider.valueAsNumber];
  slider.setAttribute("aria-valuetext", frame.caption);
  document.getElementById("caption").textContent = frame.caption;
  document.getElementById("path-equations").textContent = frame.equations.join("\n");
  curves.forEach((curve, index) => curve.setAttribute("d", frame.curves[index]));
}

if (slider) {
  slider.addEventListener("input", show);
  show();
}

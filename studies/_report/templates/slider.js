for (const slider of document.querySelectorAll("figure input[type=range]")) {
  const figure = slider.closest("figure");
  const frames = figure.querySelectorAll("img");
  const show = () => {
    frames.forEach((frame, index) => { frame.hidden = index !== slider.valueAsNumber; });
    const time = frames[slider.valueAsNumber].dataset.time;
    figure.querySelector("output").textContent = time;
    slider.setAttribute("aria-valuetext", time);
  };
  slider.addEventListener("input", show);
  slider.parentElement.hidden = false;
  show();
}

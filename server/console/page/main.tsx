import "uplot/dist/uPlot.min.css";
import "./styles/base.css";
import "./styles/shell.css";
import "./styles/parts.css";
import "./styles/tables.css";
import "./styles/trace.css";
import { render } from "preact";
import { Shell } from "./shell.js";

render(<Shell />, document.getElementById("console") as HTMLElement);

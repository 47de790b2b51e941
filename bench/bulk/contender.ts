import { serve } from "../apart";
import { open } from "./works";

serve(open);

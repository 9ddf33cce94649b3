<!-- Calls, and goes on in dialog.xml. -->
<send retrans="500"><![CDATA[
INVITE sip:mcdata@example.org SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: <sip:mcdata@example.org>
Call-ID: [call_id]
CSeq: [cseq] INVITE
Contact: <sip:[name]@[local_ip]:[local_port]>
[file name="headers"]Content-Length: [len]

[file name="body"]
]]></send>
<recv response="100" optional="true"/>
<recv response="180" optional="true" next="cancel"/>
<recv response="400" optional="true" next="failed"/>
<recv response="403" optional="true" next="failed"/>
<recv response="404" optional="true" next="failed"/>
<recv response="422" optional="true" next="failed"/>
<recv response="482" optional="true" next="failed"/>
<recv response="488" optional="true" next="failed"/>
<recv response="500" optional="true" next="failed"/>
<recv response="200" rrs="true" next="acknowledge">
  <action><ereg regexp="&lt;.*" search_in="hdr" header="To:" start_line="true" assign_to="peer"/></action>
</recv>

<!-- This caller never lets it ring. -->
<label id="cancel"/>
<send><![CDATA[
CANCEL sip:mcdata@example.org SIP/2.0
[last_Via:]
Max-Forwards: 70
[last_From:]
To: <sip:mcdata@example.org>
Call-ID: [call_id]
CSeq: [last_cseq_number] CANCEL
Content-Length: 0
]]></send>
<recv response="200"/>
<recv response="487"/>

<label id="failed"/>
<send next="end"><![CDATA[
ACK sip:mcdata@example.org SIP/2.0
[last_Via:]
Max-Forwards: 70
[last_From:]
[last_To:]
Call-ID: [call_id]
CSeq: [last_cseq_number] ACK
Content-Length: 0
]]></send>
